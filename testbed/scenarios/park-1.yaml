# Park, Lim, Park and Choi (2002). VRC's gains are given in their PID form, as the paper plots them.
# The three round trips are 200, 300 and 400 ms with the queue at its target.
title: "Park's Simulation 1: the integral gain at which the queue starts to swing"
duration: 100s
warmup: 40s
link:
  rate: 10mbit
  packet: 1000B
  buffer: 100p
  aqm: { kind: pid, target: 50p, kd: 0.0003, period: 10ms, smoothing: 10ms }
flows:
  - { tcp: reno, count: 100, start: 0s..2s, ecn: true }
vary:
  flows.0.rtt: [160ms, 260ms, 360ms]
  link.aqm.kp: [0.0012, 0.0024]
  link.aqm.ki: [0.001, 0.002, 0.005, 0.01, 0.02, 0.05]

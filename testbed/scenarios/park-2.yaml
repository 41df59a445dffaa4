# Park, Lim, Park and Choi (2002). The paper gives neither the period nor the smoothing.
title: "Park's Simulation 2: VRC under 100, then 50, then 150 flows"
duration: 300s
warmup: 20s
link:
  rate: 10mbit
  packet: 1000B
  buffer: 100p
  aqm: { kind: vrc, target: 50p, alpha: 0.0003, beta: 3, gamma: 5, period: 10ms, smoothing: 10ms }
flows:
  - { name: staying, tcp: reno, count: 50, rtt: 50ms..150ms, start: 0s..1s, ecn: true }
  - { name: leaving, tcp: reno, count: 50, rtt: 50ms..150ms, start: 0s..1s, stop: 100s, ecn: true }
  - { name: joining, tcp: reno, count: 100, rtt: 50ms..150ms, start: 200s..201s, ecn: true }

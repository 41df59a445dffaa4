# Al-Hammouri (2008), section 2.4.2. The thesis shows its two points only in a figure, so these are chosen here:
# one is stable from 60 to 167 ms, and the other at none of those.
title: "Al-Hammouri 2.4.2: a stable and an unstable PI controller"
duration: 100s
warmup: 30s
link: { rate: 15mbit, packet: 500B, buffer: 1000p }
flows:
  - { tcp: reno, count: 100, rtt: 60ms, start: 0s..5s, ecn: true }
vary:
  link.aqm:
    - { kind: pi, target: 200p, kp: 0.0003, ki: 0.0003, period: 6250us }
    - { kind: pi, target: 200p, kp: 0.001, ki: 0.1, period: 6250us }

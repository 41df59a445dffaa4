# The network of Kim (2003): 60 flows, 3750 packets a second, and 250 ms with the queue at its target.
# All the laws are designed for those, and then a fifth more flows join.
title: "Kim's delay predictor against the memoryless law and PI, at 250 ms"
duration: 120s
warmup: 40s
repeats: 5
link: { rate: 15mbit, packet: 500B, buffer: 800p }
flows:
  - { name: first, tcp: reno, count: 60, rtt: 197ms, start: 0s..5s, ecn: true }
  - { name: joining, tcp: reno, count: 12, rtt: 197ms, start: 80s..81s, ecn: true }
vary:
  link.aqm:
    - { kind: state-feedback, target: 200p, decay: 0.6, predictor: true }
    - { kind: state-feedback, target: 200p, decay: 1, predictor: true }
    - { kind: state-feedback, target: 200p, decay: 0.6, predictor: false }
    - { kind: state-feedback, target: 200p, decay: 1, predictor: false }
    - { kind: pi, target: 200p }

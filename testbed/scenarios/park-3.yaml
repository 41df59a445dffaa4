# Park, Lim, Park and Choi (2002). What it leaves to ns-2's defaults is written out.
title: "Park's Simulation 3: RED, PI, REM, AVQ and VRC under 20 to 200 flows"
duration: 50s
warmup: 20s
link: { rate: 10mbit, packet: 1000B, buffer: 100p }
flows:
  - { tcp: reno, rtt: 50ms..150ms, start: 0s..2s, ecn: true }
vary:
  link.aqm:
    - { kind: red, min: 20p, max: 80p, max_p: 0.1, weight: 0.002 }
    # The paper prints b = 0.00003, which is unstable and looks like a misprint.
    - { kind: pi, target: 50p, a: 0.000304, b: 0.0003, period: 10ms }
    - { kind: rem, target: 50p, phi: 1.002, gamma: 0.001, alpha: 0.1, period: 2ms }
    - { kind: avq, utilisation: 1, alpha: 0.15 }
    - { kind: vrc, target: 50p, alpha: 0.0003, beta: 3, gamma: 5, period: 10ms, smoothing: 10ms }
  flows.0.count: [20, 60, 100, 200]

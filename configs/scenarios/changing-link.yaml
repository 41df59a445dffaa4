# Run it with `narrows lab configs/scenarios/changing-link.yaml`.
title: A link that follows a trace, with jitter and bursts of loss
duration: 30s
warmup: 10s
link:
  trace: ../traces/two-rates.trace    # relative to this file
  jitter: 2ms
  loss: { to_bad: 0.05%, to_good: 30% }
flows:
  - { name: near, tcp: cubic, count: 2, rtt: 20ms, ecn: true }
  - { name: far, tcp: cubic, count: 2, rtt: 120ms, ecn: true }
  - { name: web, tcp: cubic, rtt: 40ms, size: 50kB, pause: 500ms }
vary:
  link.aqm: [taildrop, vrc]

# One group crosses three links, and each link has a group of its own. More long flows join after 60 s.
title: "A parking lot: joint gains, and a controller for each link"
duration: 100s
warmup: 40s
repeats: 3
link: { rate: 15mbit, delay: 10ms, packet: 500B, buffer: 1000p }
links: { first: {}, second: {}, third: {} }
flows:
  - &users { name: long, path: [first, second, third], rtt: 150ms, tcp: reno, stack: linux, count: 40, start: 0s..5s, ecn: true }
  - { <<: *users, name: first, path: [first], rtt: 100ms }
  - { <<: *users, name: second, path: [second], rtt: 100ms }
  - { <<: *users, name: third, path: [third], rtt: 100ms }
  - { <<: *users, name: late, count: 20, start: 60s..61s }
vary:
  link.aqm:
    - { kind: state-feedback, target: 100p, joint: true }
    - { kind: state-feedback, target: 100p }
    - { kind: pi, target: 100p }
    - { kind: vrc, target: 100p }

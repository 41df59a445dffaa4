# Liu, Başar and Srikant (2005), section V.F. Each direction that carries data is a link; ACKs do not queue.
title: "Liu's six routers: 500 flows on five paths"
duration: 40s
warmup: 10s
link:
  rate: 100mbit
  delay: 10ms
  packet: 1040B
  buffer: 30p
  aqm: { kind: ered, xi: 1, max_rtt: 100ms, min_p: 0.0005, max_p: 0.1 }
links: { r2-r4: , r1-r2: , r4-r5: , r3-r2: , r4-r6: , r2-r3: , r6-r4: , r4-r2: }
flows:
  - &users { name: L1, path: [r1-r2, r2-r4, r4-r5], rtt: 60ms..100ms, tcp: reno, count: 100, access: 10mbit, start: 0s..5s, ecn: true }
  - { <<: *users, name: L2, path: [r3-r2, r2-r4, r4-r6] }
  - { <<: *users, name: L3, path: [r1-r2, r2-r3], rtt: 40ms..80ms }
  - { <<: *users, name: L4, path: [r6-r4, r4-r5], rtt: 40ms..80ms }
  - { <<: *users, name: L5, path: [r6-r4, r4-r2, r2-r3] }

# Liu, Başar and Srikant (2005), section V.B. Access links are as in liu-large-*.
title: "Liu's E-RED-aq: an averaged virtual queue, on the large-capacity and the large-delay network"
duration: 40s
warmup: 10s
link:
  packet: 1040B
  aqm: { kind: ered, xi: 0.9, weight: 0.001, min_p: 0.0005, max_p: 0.1 }
flows:
  - { tcp: reno, start: 0s..5s, ecn: true }
vary:
  together:
    - { link.rate: 1gbit, link.buffer: 300p, flows.0.count: 2000, flows.0.rtt: 24ms..100ms, flows.0.access: 2mbit }
    - { link.rate: 300mbit, link.buffer: 90p, flows.0.count: 1000, flows.0.rtt: 200ms..400ms, flows.0.access: 1.2mbit,
        link.aqm.min_p: 0.00067 }

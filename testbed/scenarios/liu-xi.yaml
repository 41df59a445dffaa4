# Liu, Başar and Srikant (2005), section V.D.
title: "Liu's sweep over xi: how far past 0.5 E-RED stays stable"
duration: 40s
warmup: 10s
link:
  rate: 200mbit
  packet: 1040B
  buffer: 60p
  aqm: { kind: ered, utilisation: 0.9, max_rtt: 100ms, min_p: 0.0005, max_p: 0.1 }
flows:
  - { tcp: reno, count: 200, rtt: 20ms..100ms, start: 0s..5s, ecn: true }
vary:
  link.aqm.xi: [0.5, 1, 2, 4, 8]

# Liu, Başar and Srikant (2005), section V.A. RED has ns-2's defaults: gentle, and the automatic weight.
# The paper gives no access rate. Its figures for E-RED come out with four times a flow's fair share.
title: "Liu's large capacity: 2000 flows at 1 Gbit/s"
duration: 40s
warmup: 10s
link: { rate: 1gbit, packet: 1040B, buffer: 300p }
flows:
  - { tcp: reno, count: 2000, rtt: 24ms..100ms, access: 2mbit, start: 0s..5s, ecn: true }
vary:
  link.aqm:
    - { kind: red, min: 60p, max: 180p, gentle: true }
    - { kind: ered, xi: 1, max_rtt: 100ms, min_p: 0.0005, max_p: 0.1 }

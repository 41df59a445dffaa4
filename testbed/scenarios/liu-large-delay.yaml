# Liu, Başar and Srikant (2005), section V.A. RED has ns-2's defaults: gentle, and the automatic weight.
# The paper gives no access rate. Its figures for E-RED come out with four times a flow's fair share.
title: "Liu's large delay: 1000 flows at 300 Mbit/s and up to 400 ms"
duration: 40s
warmup: 10s
link: { rate: 300mbit, packet: 1040B, buffer: 90p }
flows:
  - { tcp: reno, count: 1000, rtt: 200ms..400ms, access: 1.2mbit, start: 0s..5s, ecn: true }
vary:
  link.aqm:
    - { kind: red, min: 18p, max: 54p, gentle: true }
    - { kind: ered, xi: 1, max_rtt: 400ms, min_p: 0.00067, max_p: 0.1 }

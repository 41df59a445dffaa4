# Liu, Başar and Srikant (2005), section V.E. The paper gives no range of probability, so it is designed here.
title: "Liu's high-speed TCPs: three flows of 10 Mbit/s each at 200 ms"
duration: 100s
warmup: 25s
link: { rate: 30mbit, packet: 1040B, buffer: 25p, aqm: ered }
flows:
  - { count: 3, rtt: 200ms, start: 0s..1s, ecn: true }
vary:
  flows.0.tcp: [highspeed, scalable]
  link.aqm.xi: [0.25, 0.9, 1]

# Liu, Başar and Srikant (2005), "Sudden Traffic Changes". The buffer, the packet size and `max_p` are chosen here.
title: "Liu's UDP burst: a third of the link joins 200 flows for 20 s"
duration: 100s
warmup: 20s
link:
  rate: 100mbit
  packet: 1040B
  buffer: 300p
  aqm: { kind: ered, xi: 1, max_rtt: 100ms, max_p: 0.5 }
flows:
  - { tcp: reno, count: 200, rtt: 20ms..100ms, start: 0s..2s, ecn: true }
  - { udp: 33.3mbit, rtt: 60ms, start: 50s, stop: 70s }

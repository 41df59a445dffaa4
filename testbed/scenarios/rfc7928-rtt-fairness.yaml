# RFC 7928, section 6.2.
title: "RFC 7928: a flow at 100 ms beside one at 5 to 560 ms"
duration: 120s
warmup: 20s
link: { rate: 10mbit, buffer: 100ms }
flows:
  - { name: category I, tcp: reno, rtt: 100ms }
  - { name: category II, tcp: reno }
vary:
  link.aqm: [taildrop, red, pi, pid, vrc, ered]
  flows.1.rtt: [5ms, 100ms, 560ms]

# RFC 7928, section 8.2.6, experiment 2.
title: "RFC 7928: 100 and 10 Mbit/s in turn, 100 ms each"
duration: 60s
warmup: 20s
link:
  rate: 100mbit
  schedule: [{ at: 100ms, rate: 10mbit }]
  repeat: 200ms
  buffer: 100ms
flows:
  - { tcp: reno, count: 10, rtt: 100ms, start: 0s..2s }
vary:
  link.aqm: [taildrop, red, pi, pid, vrc, ered]

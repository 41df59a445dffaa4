# For the simulator: Linux's TCP cannot send ECT(1).
title: "DualPI2, in the simulator only: five DCTCP flows in the L4S queue, and five CUBIC flows in the classic one"
duration: 60s
warmup: 15s
link: { rate: 100mbit, aqm: dualpi2 }
flows:
  - { tcp: dctcp, l4s: true, count: 5, rtt: 40ms, start: 0s..1s }
  - { tcp: cubic, count: 5, rtt: 40ms, start: 0s..1s }

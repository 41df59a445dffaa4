title: "Which AQM: ten CUBIC flows and a sparse one, on a short path and on a long one"
duration: 120s
warmup: 40s
link: { rate: 50mbit }
flows:
  - { name: bulk, tcp: cubic, count: 10, start: 0s..2s, ecn: true }
  - { name: sparse, udp: 64kbit, rtt: 20ms }
vary:
  link.aqm: [taildrop, red, pi, vrc, ered, pie, codel, fq-codel, dualpi2, auto]
  flows.0.rtt: [20ms, 300ms]

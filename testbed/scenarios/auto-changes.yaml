title: "auto and its peers, under steps of load and of rate, and with mixed round trips"
duration: 120s
warmup: 30s
repeats: 5
link: { rate: 50mbit }
flows:
  - { tcp: cubic, count: 10, start: 0s..2s, ecn: true }
  - { name: others, tcp: cubic, count: 0, start: 40s..42s, stop: 80s, ecn: true }
vary:
  link.aqm:
    - auto
    - pie
    - { kind: codel, target: 15ms }
    - dualpi2
    - { kind: pie, alpha: 0.03, beta: 0.6, drop_above: 1 }
    - { kind: dualpi2, rtt_max: 400ms }
  together:
    - { flows.0.rtt: 100ms, flows.1.rtt: 100ms, flows.1.count: 25 }
    - { flows.0.rtt: 300ms, flows.1.rtt: 300ms, flows.1.count: 25 }
    - { flows.0.rtt: 100ms, link.schedule: &steps [{ at: 40s, rate: 15mbit }, { at: 80s, rate: 50mbit }] }
    - { flows.0.rtt: 300ms, link.schedule: *steps }
    - { flows.0.rtt: 10ms..400ms, flows.0.count: 20 }
    - { flows.0.rtt: 400ms, flows.1.rtt: 10ms, flows.1.count: 5 }

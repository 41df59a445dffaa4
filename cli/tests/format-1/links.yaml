duration: 60s
warmup: 15s
seed: 1
repeats: 1
link:
  packet: 1514B
links:
  first:
    rate: 10 Mbit/s
    delay: 5ms
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: vrc
      target: 15ms
      alpha: 0.00004632648757894737
      beta: 1.723656509695291
      gamma: 2.6315789473684212
      smoothing: 9.5ms
      period: 9.5ms
      ecn: true
    expect:
      flows: 5
      rtt: 80ms
  second:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: auto
      target: 15ms
      ecn: true
      drop_above: "0.25"
    expect:
      flows: 6
      rtt: 80ms
flows:
- name: reno 0
  tcp: reno
  count: 5
  rtt: 80ms
  start: 0s
  stop: 60s
  ecn: false
  direction: forward
- name: reno 1
  tcp: reno
  count: 1
  rtt: 40ms
  start: 0s
  stop: 60s
  ecn: false
  direction: forward
  path:
  - second

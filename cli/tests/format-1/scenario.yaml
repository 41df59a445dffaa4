title: Every key of a flow
duration: 10s
warmup: 2.5s
seed: 1
repeats: 2
link:
  rate: 10 Mbit/s
  packet: 1514B
  overhead: 0B
  buffer: 250ms
  aqm:
    kind: pi
    target: 15ms
    kp: 0.00016286036351215763
    ki: 0.00019979968713071687
    period: 10ms
    ecn: true
  expect:
    flows: 3
    rtt: 100ms
    plant:
      a: 0.12
      b: 1.0
      k: 4.7
reverse:
  rate: 5 Mbit/s
  packet: 1514B
  overhead: 0B
  buffer: 250ms
  aqm:
    kind: taildrop
    ecn: true
  expect:
    flows: 1
    rtt: 100ms
flows:
- name: reno 0
  tcp: reno
  count: 3
  rtt: 20ms..40ms
  start: 0s..1s
  stop: 8s..9s
  ecn: true
  direction: forward
  initial_window: 4
  access: 5 Mbit/s
  delayed_ack: true
  small_window: linux
- name: cubic 1
  tcp: cubic
  count: 1
  rtt: 100ms
  start: 0s
  stop: 10s
  ecn: false
  direction: reverse
  size: 51200B
  pause: 1s
- name: udp 2
  udp: 1 Mbit/s
  count: 1
  rtt: 100ms
  start: 0s
  stop: 10s
  ecn: true
  l4s: true
  direction: forward
- name: plant 3
  plant:
    a: 0.12
    b: 1.0
    k: 4.7
    min_pps: 24.0
    max_pps: 825.6274768824306
    period: 20s
  count: 1
  rtt: 100ms
  start: 0s
  stop: 10s
  ecn: false
  direction: forward
probe: true

title: Stored results
duration: 1s
warmup: 0s
seed: 1
repeats: 1
link:
  rate: 5 Mbit/s
  duplicate: 1%
  packet: 1514B
  overhead: 0B
  buffer: 250ms
  aqm:
    kind: pi
    target: 15ms
    kp: 0.005302115407436594
    ki: 0.04333478602486689
    period: 2.5ms
    ecn: true
  expect:
    flows: 1
    rtt: 10ms
flows:
- name: cubic 0
  tcp: cubic
  stack: linux
  count: 1
  rtt: 10ms
  start: 0s
  stop: 1s
  ecn: true
  direction: forward
- name: reno 1
  tcp: reno
  stack: ns2
  count: 1
  rtt: 10ms
  start: 0s
  stop: 1s
  ecn: false
  direction: forward
  size: 10240B
  pause: 100ms
- name: own
  command: ping -c 3 -i 0.2 $NARROWS_FAR_HOST
  server: echo $NOTE
  sender: client
  env:
    NOTE: hello
  count: 1
  rtt: 10ms
  start: 0s
  stop: 1s
  ecn: false
  direction: forward
phases:
- name: late
  start: 500ms
  stop: 1s

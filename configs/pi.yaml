# PI: holds the queue at a target. `aqm: pi` alone also works.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/pi.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    expect:           # the gains are designed for...
      flows: 20       # ...at least this many flows
      rtt: 100ms      # ...and at most this round trip, without queueing
    aqm:
      kind: pi
      target: 20ms
      # To choose the gains yourself, give kp and ki, or the coefficients of one period:
      # a: 0.000304
      # b: 0.0003
      # period: 10ms

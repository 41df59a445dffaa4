# Random exponential marking, with gains designed for `expect`. `aqm: rem` alone also works.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/rem.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    expect: { flows: 20, rtt: 100ms }
    aqm:
      kind: rem
      target: 20ms      # the queue to hold
      phi: 1.001        # the base of the marking curve

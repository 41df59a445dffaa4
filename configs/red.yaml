# RED: the probability follows the average queue. `aqm: red` alone also works.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/red.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    buffer: 100p
    aqm:
      kind: red
      min: 20p        # signalling starts at this average...
      max: 80p        # ...and reaches max_p at this one
      max_p: 0.01
      weight: 0.08    # of each arrival in the average
      gentle: true    # ramp on to 1 at twice max, instead of dropping everything

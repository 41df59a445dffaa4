# The controller that measures the round trip itself. `aqm: auto` alone also works.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/auto.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    aqm:
      kind: auto
      target: 15ms      # the queueing delay to hold

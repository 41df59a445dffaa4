# The adaptive virtual queue. `aqm: avq` alone also works.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/avq.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    aqm:
      kind: avq
      utilisation: 98%  # the share of the rate to fill
      alpha: 0.15       # how fast the virtual capacity adapts, per second

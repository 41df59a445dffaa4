# PIE (RFC 8033). `aqm: pie` alone also works.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/pie.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    aqm:
      kind: pie
      target: 15ms      # the queueing delay to hold
      max_burst: 150ms  # a burst on a quiet link passes for this long

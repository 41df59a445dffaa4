# CoDel (RFC 8289). `aqm: codel` alone also works.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/codel.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    aqm:
      kind: codel
      target: 5ms       # the standing delay that is tolerated
      interval: 100ms   # about the longest round trip

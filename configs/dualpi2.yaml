# DualPI2 (RFC 9332): a short queue for L4S beside a classic one. `aqm: dualpi2` alone also works.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/dualpi2.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    aqm:
      kind: dualpi2
      target: 15ms      # the classic queue's delay
      any_ect: false    # true also takes ECT(0) as L4S, for Linux's DCTCP

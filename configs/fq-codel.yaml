# FQ-CoDel (RFC 8290): a queue for each flow. `aqm: fq-codel` alone also works.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/fq-codel.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    aqm:
      kind: fq-codel
      target: 5ms       # the standing delay that each queue tolerates
      flows: 1024       # how many queues there are

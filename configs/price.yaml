# A price for control loops, instead of marks. `aqm: price` alone also works.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/price.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    expect: { flows: 4, rtt: 100ms, plant: { a: 0.12, b: 1, k: 4.7 } }
    aqm:
      kind: price
      target: 20ms      # the queue to hold
      udp_port: 7077    # packets to this port that have the header are priced

# Exponential RED: gives up a little rate for a nearly empty queue. `aqm: ered` alone also works.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/ered.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    buffer: 100p
    aqm:
      kind: ered
      utilisation: 95% # the virtual queue drains at this share of the rate
      max_rtt: 100ms   # the longest round trip
      xi: 0.5          # loop gain; above 0.5 stability is not guaranteed
      weight: 1        # 1 uses the virtual queue as it is; less averages it

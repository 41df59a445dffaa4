# Kim's state feedback, with gains designed for `expect`. `aqm: state-feedback` alone also works.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/state-feedback.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    expect: { flows: 20, rtt: 100ms }
    aqm:
      kind: state-feedback
      target: 20ms      # the queue to hold
      decay: 0.6        # how fast errors decay, per round trip
      predictor: true   # act on the state a round trip ahead

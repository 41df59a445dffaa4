# Virtual rate control, as Park et al. (2002) set it for many flows. `aqm: vrc` alone also works.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/vrc.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    packet: 1000B     # the gains count packets of this size
    buffer: 100p
    expect: { flows: 50, rtt: 100ms }   # with 20 flows these gains are unstable
    aqm:
      kind: vrc
      target: 50p
      alpha: 0.0003   # probability per packet a second of excess rate
      beta: 3         # how fast the rate offset integrates, per second
      gamma: 5        # how fast a queue error is drained, per second
      period: 10ms
      smoothing: 10ms # time constant of the arrival rate's filter

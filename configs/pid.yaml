# PID: PI with a term for the queue's growth. `aqm: pid` alone also works.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/pid.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    aqm:
      kind: pid
      target: 15ms
      smoothing: 10ms # time constant of the derivative's filter
      drop_above: 25% # past this probability, drop even ECN-capable packets
      # kp, ki and kd are designed for the link; `narrows check` prints them.

# Tail-drop: no AQM. TCP fills the buffer, so the buffer sets the delay.
#
# Put your two interfaces in place of `left` and `right`, then, as root:
#     narrows run configs/taildrop.yaml
ports:
  left:               # traffic leaving by `left`: the reverse path
    delay: 50ms
  right:              # traffic leaving by `right`: the bottleneck
    rate: 10mbit
    delay: 50ms
    buffer: 100p      # or a size, 150kB, or a time, 120ms
    aqm: taildrop     # the default

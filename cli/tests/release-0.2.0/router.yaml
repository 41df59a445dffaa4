mode: bridge
poll: spin
driver: xdp
xdp: auto
zero_copy: auto
busy_poll: false
huge_pages: false
seed: 1
merge_within: 50us
ports:
  a:
    vhost_user: /run/narrows/a.sock
    rate: 10 Mbit/s
    schedule:
    - at: 10s
      rate: 5 Mbit/s
      delay: 80ms
      loss: 1%
    - at: 20s
      rate: 0 Mbit/s
    - at: 22s
      rate: 10 Mbit/s
    repeat: 30s
    delay: 20ms
    duplicate: 1%
    corrupt: 0.1%
    rules:
    - protocol: udp
      port: "443"
      loss: 2%
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: auto
      target: 15ms
      ecn: true
      drop_above: "0.25"
    expect:
      flows: 10
      rtt: 100ms
  b:
    vhost_user: /run/narrows/b.sock
    trace: table.csv
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: taildrop
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
# A trace of `b` is a table, with 4.000 Mbit/s on average and delays and losses, over 3 s.
# Frames and the kernel will take 59MB, at a standard MTU and one queue a port.

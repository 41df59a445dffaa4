# A poor link that gets worse, where QUIC has trouble of its own. See docs/reference/links.md.
ports:
  left:
    trace: traces/tunnel.csv
    clock: first-packet
  right:
    rate: 10mbit
    delay: 30ms
    jitter: { sd: 5ms, distribution: pareto }
    duplicate: 0.5%
    corrupt: 0.1%
    schedule:
      - { at: 10s, rate: 5mbit, delay: 80ms, loss: 1% }
      - { at: 20s, rate: 0mbit }
      - { at: 22s, rate: 10mbit }
    repeat: 30s
    rules:
      - { protocol: udp, port: 443, loss: 2%, reorder: { share: 5%, by: 10ms } }

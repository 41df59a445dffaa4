# A round trip for each kind of traffic. The first rule that matches decides.
ports:
  left: &half         # each direction adds half of the round trip
    delay: 10ms       # for whatever no rule matches
    delay_rules:
      - { protocol: tcp, port: 5202, delay: 60ms }
      - { address: 198.18.1.0/24, delay: 30ms }
  right:
    <<: *half
    rate: 20mbit
    schedule: [{ at: 10s, rate: 5mbit }]
    repeat: 20s       # 20 Mbit/s for 10 s, then 5 Mbit/s for 10 s, and again
    aqm: vrc

mode: route
poll: spin
driver: xdp
xdp: generic
busy_poll: true
huge_pages: false
cores:
- 0
memory: 900MB
seed: 7
ports:
  plain: {}
  traced:
    trace: link.trace
    loss: "0.01"
    packet: 1500B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: red
      min: 7.5p
      max: 22.5p
      max_p: "0.1"
      weight: "0.0009995001666250085"
      gentle: true
      adaptive: true
      ecn: false
    expect:
      flows: 10
      rtt: 100ms
  changing:
    rate: 5 Mbit/s
    schedule:
    - at: 2s
      rate: 1 Mbit/s
    repeat: 4s
    delay: 10ms
    jitter: 2ms
    reorder: true
    loss:
      to_bad: "0.01"
      to_good: "0.3"
      in_good: "0.001"
      in_bad: "0.5"
    packet: 1514B
    overhead: 24B
    buffer: 65536B
    aqm:
      kind: fq-codel
      target: 5ms
      interval: 100ms
      quantum: 1538B
      flows: 1024
      ce_threshold: 1ms
      ecn: true
      drop_above: "0.5"
    expect:
      flows: 10
      rtt: 100ms
  ruled:
    delay: 1ms
    delay_rules:
    - address: 10.0.0.0/8
      protocol: tcp
      port: "5201"
      delay: 6ms
    - source: 10.0.1.0/24
      destination: 10.0.2.1/32
      source_port: "1..9"
      destination_port: "80"
      delay: 3ms
  virtual:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: state-feedback
      utilisation: "0.9"
      decay: 0.6
      predictor: true
      integral: false
      period: 10ms
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
  taildrop:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: taildrop
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
  red:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: red
      min: 6.19220607661823p
      max: 18.576618229854688p
      max_p: "0.1"
      weight: "0.0012104667933298487"
      gentle: false
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
  pi:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: pi
      target: 15ms
      kp: 0.0006374359461885698
      ki: 0.0011745769734456631
      period: 10ms
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
  pid:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: pid
      target: 15ms
      kp: 0.00030304399315899067
      ki: 0.0002970738307763051
      kd: 0.00007653941426086957
      smoothing: 11.5ms
      period: 10ms
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
  vrc:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: vrc
      target: 15ms
      alpha: 0.00007653941426086957
      beta: 1.7854064272211718
      gamma: 2.1739130434782608
      smoothing: 11.5ms
      period: 10ms
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
  ered:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: ered
      utilisation: "0.95"
      xi: 0.5
      max_rtt: 100ms
      min: 41.28137384412153p
      min_p: "0.0005"
      max_p: "0.1"
      weight: "1"
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
  rem:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: rem
      target: 15ms
      phi: 1.001
      gamma: 0.6510226030518114
      alpha: 0.0036921209750470675
      period: 2ms
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
  avq:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: avq
      utilisation: "0.98"
      alpha: 0.15
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
  state-feedback:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: state-feedback
      target: 15ms
      decay: 0.6
      predictor: true
      integral: true
      period: 11.5ms
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
  price:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: price
      target: 15ms
      kp: 6.524538051397814e-6
      ki: 9.866976259202743e-6
      udp_port: 7077
      period: 10ms
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
  pie:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: pie
      target: 15ms
      t_update: 15ms
      alpha: 0.125
      beta: 1.25
      max_burst: 150ms
      ecn: true
      drop_above: "0.1"
    expect:
      flows: 10
      rtt: 100ms
  codel:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: codel
      target: 5ms
      interval: 100ms
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
  fq-codel:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: fq-codel
      target: 5ms
      interval: 100ms
      quantum: 1514B
      flows: 1024
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
  dualpi2:
    rate: 10 Mbit/s
    packet: 1514B
    overhead: 0B
    buffer: 250ms
    aqm:
      kind: dualpi2
      target: 15ms
      rtt_max: 100ms
      t_update: 15ms
      alpha: 0.15
      beta: 3.0
      k: 2.0
      min_th: 800us
      range: 400us
      th_len: 1
      classic_weight: "0.0625"
      any_ect: false
      ecn: true
    expect:
      flows: 10
      rtt: 100ms
  auto:
    rate: 10 Mbit/s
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

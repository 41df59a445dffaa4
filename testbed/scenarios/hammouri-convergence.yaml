# Al-Hammouri (2008), section 2.4.3, for the region of 25 flows and 300 ms. The thesis shows its points only in a
# figure, so all but Hollot's are worked out here.
title: "Al-Hammouri 2.4.3: how fast stable PI controllers settle when 175 flows join 25"
duration: 300s
warmup: 50s
link: { rate: 15mbit, packet: 500B, buffer: 1000p, expect: { flows: 25, rtt: 247ms } }
flows:
  - { name: first, tcp: reno, count: 25, rtt: 60ms..200ms, start: 0s..1s, ecn: true }
  - { name: joining, tcp: reno, count: 175, rtt: 60ms..200ms, start: 50s..51s, ecn: true }
vary:
  link.aqm:
    # Hollot's point, then the middle and the end of the line through it.
    - { kind: pi, target: 200p, kp: 1.76e-6, ki: 2.6e-7, period: 6250us }
    - { kind: pi, target: 200p, kp: 2.3e-5, ki: 3.4e-6, period: 6250us }
    - { kind: pi, target: 200p, kp: 4.4e-5, ki: 6.5e-6, period: 6250us }
    # Off the line, near the top of the region.
    - { kind: pi, target: 200p, kp: 2.5e-5, ki: 2.5e-5, period: 6250us }

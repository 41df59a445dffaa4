# Al-Hammouri (2008), section 3.8. Six sets of plants give its 4, 6, 8, 12, 8 and 5 in turn.
title: "Al-Hammouri's twelve plants: a PI price against a P price"
duration: 300s
warmup: 10s
probe: false
link: { rate: 1mbit, packet: 100B, buffer: 2000p }
flows:
  - { name: throughout, plant: {}, count: 2, rtt: 60ms }
  - { name: to 200 s, plant: {}, count: 2, rtt: 60ms, stop: 200s }
  - { name: 50 to 250 s, plant: {}, count: 2, rtt: 60ms, start: 50s, stop: 250s }
  - { name: 100 to 200 s, plant: {}, count: 2, rtt: 60ms, start: 100s, stop: 200s }
  - { name: from 150 s, plant: {}, count: 3, rtt: 60ms, start: 150s }
  - { name: 150 to 250 s, plant: {}, count: 1, rtt: 60ms, start: 150s, stop: 250s }
vary:
  link.aqm:
    - { kind: price, target: 50p, kp: 4.75e-7, ki: 9e-7 }
    - { kind: price, target: 50p, kp: 4e-7, ki: 0 }

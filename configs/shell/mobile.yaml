# For `narrows shell --link`. Down is toward the command.
down:
  trace: ../traces/tunnel.csv
  aqm: fq-codel
up:
  rate: 2mbit
  delay: 20ms
  jitter: { sd: 3ms, distribution: normal }

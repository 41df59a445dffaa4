# A QUIC download and two CUBIC flows under FQ-CoDel. It needs ngtcp2: apt install ngtcp2-client ngtcp2-server openssl
title: QUIC beside CUBIC
duration: 20s
warmup: 5s
link: { rate: 15mbit, aqm: fq-codel }
flows:
  - name: QUIC
    rtt: 40ms
    sender: server
    # The server makes a key that lives only in this shell. For a number as its path, it sends so many bytes.
    server: |
      pem=$(openssl req -x509 -newkey ed25519 -nodes -keyout /dev/stdout -subj /CN=narrows 2>/dev/null)
      PATH=$PATH:/usr/sbin
      exec gtlsserver --quiet --max-dyn-length=100G --htdocs=/dev/null "$NARROWS_FAR_HOST" "$NARROWS_PORT" /dev/fd/3 /dev/fd/4 3<<KEY 4<<CERTIFICATE
      $pem
      KEY
      $pem
      CERTIFICATE
    command: gtlsclient --quiet "$NARROWS_FAR_HOST" "$NARROWS_PORT" https://narrows/100000000000
  - { name: CUBIC, tcp: cubic, count: 2, rtt: 40ms }

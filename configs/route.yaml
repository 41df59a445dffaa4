# An IP router with three ports. Addresses and routes are set with `ip`, as for the kernel.
mode: route
ports:
  lan:
    rate: 100mbit
    delay: 10ms
    aqm: vrc
  wan:
    rate: 20mbit
    delay: 10ms
    aqm: vrc
  dmz:

# Two virtual machines on vhost-user ports. The sockets appear beside this file. See docs/guides/two-vms.md.
ports:
  vm1:
    vhost_user: vm1.sock
    delay: 5ms
  vm2:
    vhost_user: vm2.sock
    rate: 1gbit
    delay: 5ms
    aqm: vrc

# For `narrows lab --hosts`: two VMs on this machine, each with a vhost-user NIC beside the one that SSH uses.
senders: { ssh: "ssh://root@localhost:2201", interface: eth1, port: vm1 }
receivers: { ssh: "ssh://root@localhost:2202", interface: eth1, port: vm2 }
router:
  ports:
    vm1: { vhost_user: /tmp/vm1.sock }
    vm2: { vhost_user: /tmp/vm2.sock }

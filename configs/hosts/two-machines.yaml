# For `narrows lab --hosts`: this machine's eth1 and eth2 are cabled to the two others.
senders: { ssh: lab1, interface: eth1, port: eth1, sudo: true }
receivers: { ssh: lab2, interface: eth1, port: eth2, sudo: true }

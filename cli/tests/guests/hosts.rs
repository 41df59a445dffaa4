//! `narrows lab --hosts` between two guests on vhost-user ports, each with a second NIC for SSH.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use narrows_testbed::net::{Namespace, Process};
use narrows_testbed::results::{Folder, Run};

use crate::guest::Guest;
use crate::image::Image;
use crate::support::{NARROWS, outputs, run_in};

/// Slow enough for emulated machines.
const SCENARIO: &str = "{ duration: 30s, warmup: 10s, link: { rate: 5mbit, aqm: { kind: pi, target: 30ms } }, flows: [{ tcp: reno, count: 4, rtt: 60ms, ecn: true }] }";
const HOSTS: &str = "
ssh_config: ssh_config
senders: { ssh: 192.0.2.2, interface: eth0, port: vm0 }
receivers: { ssh: 192.0.2.6, interface: eth0, port: vm1 }
router: { poll: sleep, ports: { vm0: { vhost_user: vm0 }, vm1: { vhost_user: vm1 } } }";
const STATE: &str =
    "ip address; ip route; cat /proc/sys/net/ipv4/tcp_[ew]*; ps -o comm | grep -c -e narrows -e iperf; true";

pub fn trials() -> Vec<Trial> {
    vec![crate::trial("hosts::two_guests_agree_with_the_local_lab_and_may_be_lost".to_owned(), compare)]
}

fn boot(number: usize, kernel: &str, namespace: &Namespace, folder: &Path) -> Result<Guest> {
    let image = Image::new(kernel)?;
    let [sshd, _] = outputs(Command::new("sh").args(["-c", "command -v sshd"]))?;
    [NARROWS, "/usr/bin/iperf3", sshd.trim()]
        .into_iter()
        .try_for_each(|program| image.add_program(program.as_ref()))?;
    ["host_key", "user_key.pub"].into_iter().try_for_each(|name| image.copy(&folder.join(name), name))?;
    image.write("etc/passwd", "root:x:0:0::/tmp:/bin/sh\nsshd:x:100:100::/run/sshd:/bin/false\n")?;
    image.write("etc/shadow", "root:*:::::::\n")?;
    image.write("sshd_config", "HostKey /host_key\nAuthorizedKeysFile /user_key.pub\nStrictModes no\n")?;
    let hardware = format!(
        "-object memory-backend-memfd,id=memory,size=1500M,share=on -machine memory-backend=memory \
         -chardev socket,id=narrows,path={}/vm{number},reconnect-ms=200 -netdev vhost-user,id=net,chardev=narrows \
         -device virtio-net-pci,netdev=net,romfile= \
         -netdev tap,id=office,ifname=office{number},script=no,downscript=no -device virtio-net-pci,netdev=office,romfile=",
        folder.display()
    );
    let mut guest = Guest::boot(&image, namespace, &hardware)?;
    run_in(namespace, &format!("ip address add 192.0.2.{}/30 dev office{number}", 4 * number + 1))?;
    run_in(namespace, &format!("ip link set office{number} up"))?;
    guest.run(&format!(
        "ip link set eth0 up && ip link set eth1 up && ip address add 192.0.2.{}/30 dev eth1",
        4 * number + 2
    ))?;
    // The clocks are years apart.
    guest.run(&format!("date -s 20{number}1-01-01 && mkdir /run/sshd && /usr/bin/sshd -f /sshd_config"))?;
    Ok(guest)
}

fn compare() -> Result<()> {
    let (namespace, temporary) = (Namespace::new()?, tempfile::tempdir()?);
    let folder = temporary.path();
    for key in ["host_key", "user_key"] {
        outputs(
            Command::new("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(folder.join(key)),
        )?;
    }
    fs::write(folder.join("known_hosts"), format!("* {}", fs::read_to_string(folder.join("host_key.pub"))?))?;
    fs::write(
        folder.join("ssh_config"),
        "User root\nIdentityFile user_key\nUserKnownHostsFile known_hosts\n",
    )?;
    fs::write(folder.join("s.yaml"), SCENARIO)?;
    fs::write(folder.join("hosts.yaml"), HOSTS)?;
    let lab = |line: &str| {
        let mut command = namespace.command(NARROWS);
        command.current_dir(folder).args(["lab", "s.yaml"]).args(line.split(' '));
        command
    };
    let only_run = |name| anyhow::Ok::<Run>(Folder::open(&folder.join(name))?.1.runs.remove(0));
    outputs(&mut lab("--out local"))?;

    // QEMU does not start a guest until it has reached its socket.
    fs::write(
        folder.join("idle.yaml"),
        "{ poll: sleep, ports: { vm0: { vhost_user: vm0 }, vm1: { vhost_user: vm1 } } }",
    )?;
    let idle = Process::spawn(
        namespace.command(NARROWS).current_dir(folder).args(["run", "idle.yaml"]).stderr(Stdio::null()),
    )?;
    let mut guests = [boot(0, "linux-6.18", &namespace, folder)?, boot(1, "linux-6.1", &namespace, folder)?];
    drop(idle);
    let before = guests[0].run(STATE)?;
    eprintln!("{}", outputs(&mut lab("--hosts hosts.yaml --out remote"))?.concat());
    let [local, remote] = [only_run("local")?, only_run("remote")?];
    let [local_figures, figures] =
        [&local, &remote].map(|run| (run.link.utilisation.unwrap_or_default(), run.link.delay_mean_ms));
    eprintln!("utilisation and delay: {local_figures:.3?} in namespaces, and {figures:.3?} between guests");
    ensure!(remote.valid, "{:?}", remote.warnings);
    ensure!((figures.0 - local_figures.0).abs() < 0.02 && (figures.1 / local_figures.1 - 1.0).abs() < 0.15);

    // One guest loses its power, and the other its cable to the lab.
    let mut running = Process::spawn(lab("--hosts hosts.yaml --out lost").stdout(Stdio::null()))?;
    guests[0].run("until pidof iperf3; do sleep 1; done; sleep 10")?;
    run_in(&namespace, "ip link set office0 down")?;
    let [mut first, second] = guests;
    drop(second);
    ensure!(running.wait()?.code() == Some(1) && only_run("lost")?.cut_short);
    let after = first.run(&format!("sleep 12; {STATE}"))?;
    // The router has gone, and the carrier with it.
    let without_flags =
        |text: &str| String::from_iter(text.lines().filter(|line| !line.contains("BROADCAST")));
    ensure!(without_flags(&after) == without_flags(&before), "{before}\n{after}");
    Ok(())
}

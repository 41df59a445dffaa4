//! `narrows lab --hosts`, with sshd in two namespaces that stand for machines.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use narrows_testbed::net::{Namespace, Process};
use narrows_testbed::results::{Folder, Run};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{Workshop, add_veth, eventually, outputs, run_in};

crate::tests![
    every_kind_of_flow_agrees_with_the_local_lab,
    wrong_wiring_and_missing_programs_are_named_first,
    either_end_may_die_and_the_sweep_resumes,
];

const HOSTS: &str = "ssh_config: ssh_config\n\
    senders: { ssh: 192.0.2.2, interface: wire, port: p0 }\n\
    receivers: { ssh: 192.0.2.6, interface: wire, port: p1 }\n";

struct Rack {
    shop: Workshop,
    controller: Namespace,
    machines: [Namespace; 2],
    _servers: Vec<Process>,
}

impl Rack {
    fn new() -> Result<Self> {
        let (shop, controller, machines) =
            (Workshop::new()?, Namespace::new()?, [Namespace::new()?, Namespace::new()?]);
        controller.silence()?;
        let folder = shop.path("").components().as_path().display().to_string();
        for key in ["host_key", "user_key"] {
            outputs(
                Command::new("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(shop.path(key)),
            )?;
        }
        let files = [
            ("known_hosts", format!("* {}", fs::read_to_string(shop.path("host_key.pub"))?)),
            (
                "ssh_config",
                format!(
                    "User root\nIdentityFile {folder}/user_key\nUserKnownHostsFile {folder}/known_hosts\nKexAlgorithms curve25519-sha256\n"
                ),
            ),
            (
                "sshd_config",
                format!(
                    "HostKey {folder}/host_key\nAuthorizedKeysFile {folder}/user_key.pub\nStrictModes no\nPidFile none\nSetEnv PATH={folder}:/usr/bin:/bin\n"
                ),
            ),
            ("passwd", format!("root:*:0:0::{folder}:/bin/sh\nsshd:*:100:100::/run/sshd:/bin/false\n")),
            ("shadow", "root:*:::::::\n".to_owned()),
            ("hosts.yaml", HOSTS.to_owned()),
        ];
        files.iter().try_for_each(|(name, text)| fs::write(shop.path(name), text))?;
        // From OpenSSH 9.8 it has helpers, which lie beside it when it is only unpacked.
        let serve = "mount -t tmpfs none /run && mkdir /run/sshd && mount --bind passwd /etc/passwd && mount --bind shadow /etc/shadow; \
            sshd=$(PATH=$PATH:/usr/sbin command -v sshd); helpers=${sshd%/*}/../lib/openssh; \
            [ -e $helpers/sshd-session ] && set -- -o SshdSessionPath=$helpers/sshd-session; \
            [ -e $helpers/sshd-auth ] && set -- \"$@\" -o SshdAuthPath=$helpers/sshd-auth; \
            exec $sshd -D -f $PWD/sshd_config \"$@\"";
        let mut servers = Vec::new();
        for (number, machine) in machines.iter().enumerate() {
            machine.silence()?;
            add_veth(&controller, &format!("m{number}"), machine, "mtu 1500")?;
            for line in [
                "ip link set wire down name office",
                "ip link set office up",
                &format!("ip address add 192.0.2.{}/30 dev office", 4 * number + 2),
            ] {
                run_in(machine, line)?;
            }
            run_in(&controller, &format!("ip address add 192.0.2.{}/30 dev m{number}", 4 * number + 1))?;
            add_veth(&controller, &format!("p{number}"), machine, "mtu 1500")?;
            eventually("the wires had carriers", || Ok(!run_in(machine, "ip link")?.contains("NO-CARRIER")))?;
            // The second machine has been up for a day longer.
            let mut command = machine.command("unshare");
            command.args([
                "--mount",
                "--time",
                "--monotonic",
                ["0", "86400"][number],
                "--fork",
                "--kill-child",
                "sh",
                "-c",
                serve,
            ]);
            servers.push(Process::spawn(command.current_dir(shop.path("")))?);
            eventually("sshd listened", || Ok(run_in(machine, "ss -Hltn")?.contains(":22 ")))?;
        }
        Ok(Self { shop, controller, machines, _servers: servers })
    }

    fn lab(&self, line: &str) -> Command {
        let mut command = self.controller.command(self.shop.path("narrows"));
        command.current_dir(self.shop.path("")).arg("lab").args(line.split(' '));
        command
    }

    fn runs(&self, folder: &str) -> Result<Vec<Run>> {
        Ok(Folder::open(&self.shop.path(folder))?.1.runs)
    }

    /// What a run must leave on the machines as it found it.
    fn state(&self) -> Result<Vec<String>> {
        let lines = [
            "ip -details link",
            "ip address",
            "ip route show table all",
            "ip rule",
            "ip maddress",
            "bridge fdb",
            "sysctl net.ipv4",
        ];
        let mut state = Vec::new();
        for (machine, line) in self.machines.iter().flat_map(|machine| lines.map(|line| (machine, line))) {
            state.push(run_in(machine, line)?);
        }
        state.push(format!("{:?}", self.processes()?));
        Ok(state)
    }

    fn await_state(&self, before: &[String]) -> Result<()> {
        let changes = || {
            anyhow::Ok(Vec::from_iter(
                self.state()?.into_iter().zip(before).filter(|(now, before)| now != *before),
            ))
        };
        eventually("the machines were as before", || Ok(changes()?.is_empty()))
            .with_context(|| format!("{:?}", changes()))
    }

    /// The agents and what they have started, with their command lines.
    fn processes(&self) -> Result<Vec<(Pid, String)>> {
        let marker = format!("PATH={}:", self.shop.path("").components().as_path().display());
        let read = |entry: &fs::DirEntry, name| {
            Some(String::from_utf8_lossy(&fs::read(entry.path().join(name)).ok()?).into_owned())
        };
        let process = |entry: fs::DirEntry| {
            read(&entry, "environ").filter(|text| text.contains(&marker))?;
            Some((Pid::from_raw(entry.file_name().to_str()?.parse().ok()?), read(&entry, "cmdline")?))
        };
        Ok(fs::read_dir("/proc")?.flatten().filter_map(process).collect())
    }
}

fn every_kind_of_flow_agrees_with_the_local_lab() -> Result<()> {
    let rack = Rack::new()?;
    // In a shorter run VRC has not settled, and the simulator's mean delay alone varies by a quarter between seeds.
    let scenario = "
duration: 9s
warmup: 4s
link: { rate: 20mbit, aqm: { kind: vrc, target: 20ms }, schedule: [{ at: 1s, rate: 30mbit }] }
reverse: { rate: 10mbit }
flows:
  - { tcp: reno, count: 8, rtt: 20ms, ecn: true }
  - { udp: 2mbit, rtt: 20ms, direction: reverse, stop: 8s }
  - { tcp: cubic, size: 10kB, pause: 100ms, rtt: 20ms, ecn: true }
  - { command: 'ping -i 0.1 $NARROWS_FAR_HOST', rtt: 20ms }";
    fs::write(rack.shop.path("s.yaml"), scenario)?;
    let before = rack.state()?;
    outputs(&mut rack.lab("s.yaml --out local"))?;
    outputs(&mut rack.lab("s.yaml --hosts hosts.yaml --out remote"))?;
    let [local, remote] = ["local", "remote"].map(|folder| rack.runs(folder).unwrap().remove(0));
    assert!(remote.valid, "{:?}", remote.warnings);
    let figures = |run: &Run| {
        let transfer_ms = run.groups[2].transfers.as_ref().map_or(0.0, |times| times.p50_ms);
        [run.link.delay_mean_ms, run.goodput_mbit_s, run.groups[1].goodput_mbit_s, transfer_ms]
    };
    let agrees = figures(&local)
        .into_iter()
        .zip(figures(&remote))
        .all(|(local, remote)| (remote / local - 1.0).abs() < 0.15);
    let gap =
        local.link.utilisation.zip(remote.link.utilisation).map(|(local, remote)| (local - remote).abs());
    assert!(agrees && gap < Some(0.02), "{:?} {:?} {gap:?}", figures(&local), figures(&remote));

    let series = Folder::open(&rack.shop.path("remote"))?.0.series(&remote)?;
    let step = series.link.iter().find(|sample| sample.rate_mbit_s > Some(25.0)).context("no step")?;
    assert!((1.0..1.1).contains(&step.time_s) && series.outputs[0].text.contains(" time="), "{step:?}");
    let machine = &remote.host.machines["receivers"];
    assert!(
        (machine.ssh.as_str(), machine.port.as_str()) == ("192.0.2.6", "p1") && !machine.iperf3.is_empty()
    );
    rack.await_state(&before)
}

fn wrong_wiring_and_missing_programs_are_named_first() -> Result<()> {
    let rack = Rack::new()?;
    fs::write(rack.shop.path("s.yaml"), "{ duration: 1s, link: { rate: 1mbit }, flows: [{ udp: 1mbit }] }")?;
    fs::write(rack.shop.path("bare"), "#!/bin/sh\nPATH=/none exec ./narrows \"$@\"")?;
    fs::set_permissions(rack.shop.path("bare"), fs::Permissions::from_mode(0o755))?;
    let refusal = |hosts: &str| {
        fs::write(rack.shop.path("wrong.yaml"), hosts)?;
        let output = rack.lab("s.yaml --hosts wrong.yaml --out out").output()?;
        anyhow::ensure!(output.status.code() == Some(1), "{output:?}");
        Ok(String::from_utf8(output.stderr)?)
    };
    for (hosts, expected) in [
        (HOSTS.replace("port: p0", "port: p0, narrows: absent"), "install narrows there"),
        (
            HOSTS.replace("port: p1", "port: p1, narrows: ~/bare"),
            "receivers, `192.0.2.6`: iperf3 is not installed",
        ),
        (HOSTS.replace("wire, port: p0", "office, port: p0"), "SSH reaches it by `office`"),
        (HOSTS.replace("p1", "m1"), "SSH reaches it by `m1`"),
        (HOSTS.replace("p0", "p").replace("p1", "p0").replace("p }", "p1 }"), "swap the two `port`s"),
    ] {
        let messages = refusal(&hosts)?;
        assert!(messages.contains(expected), "{messages}");
    }
    for line in [
        "ip link add name short up type bridge",
        "ip link set p0 master short",
        "ip link set p1 master short",
    ] {
        run_in(&rack.controller, line)?;
    }
    assert!(refusal(HOSTS)?.contains("reach each other without the router"));
    // The user's own configuration does not switch the check off.
    fs::write(rack.shop.path("known_hosts"), "")?;
    fs::write(
        rack.shop.path("ssh_config"),
        fs::read_to_string(rack.shop.path("ssh_config"))? + "StrictHostKeyChecking no\n",
    )?;
    assert!(refusal(HOSTS)?.contains("check its key"));
    Ok(())
}

fn either_end_may_die_and_the_sweep_resumes() -> Result<()> {
    let rack = Rack::new()?;
    let scenario = "{ duration: 1500ms, link: { rate: 5mbit }, flows: [{ tcp: cubic, rtt: 10ms }, \
                    { command: 'setsid sleep 60 & : > began; ping $NARROWS_FAR_HOST' }] }";
    fs::write(rack.shop.path("s.yaml"), scenario)?;
    let before = rack.state()?;
    let line = "s.yaml --hosts hosts.yaml --out out";
    let start = || {
        let lab = Process::spawn(rack.lab(line).stdout(Stdio::null()).stderr(Stdio::null()))?;
        eventually("the run began", || Ok(fs::remove_file(rack.shop.path("began")).is_ok()))?;
        anyhow::Ok(lab)
    };
    drop(start()?);
    rack.await_state(&before)?;

    let mut lab = start()?;
    let agent = rack
        .processes()?
        .into_iter()
        .find(|(_, line)| line.starts_with("narrows\0agent\0") && line.contains("192.0.2.2"));
    kill(agent.context("no agent")?.0, Signal::SIGKILL)?;
    assert_eq!(lab.wait()?.code(), Some(1));
    let run = rack.runs("out")?.remove(0);
    assert!(
        !run.valid && run.warnings[0].starts_with("the host of the senders, `192.0.2.2`, was lost"),
        "{run:?}"
    );
    rack.await_state(&before)?;

    outputs(&mut rack.lab(line))?;
    assert_eq!(Vec::from_iter(rack.runs("out")?.iter().map(|run| run.valid)), [true]);
    Ok(())
}

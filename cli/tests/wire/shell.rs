//! `narrows shell`.

use std::os::unix::process::CommandExt;

use anyhow::Result;

use crate::support::{NOBODY, Workshop, eventually, marked_processes};

crate::tests![
    a_command_runs_as_its_caller_behind_the_bottleneck,
    the_status_is_the_commands,
    only_a_fast_link_has_offloads_unless_they_are_set,
    servers_end_with_a_killed_shell
];

fn a_command_runs_as_its_caller_behind_the_bottleneck() -> Result<()> {
    let script =
        "id -u; ping -c 3 -i 0.2 $NARROWS_FAR_HOST | tail -1; iperf3 -c $NARROWS_FAR_HOST -C reno -t 1 -R -J";
    for is_rootless in [false, true] {
        let shop = Workshop::new()?;
        let mut command = shop.narrows();
        command.args([
            "shell",
            "--rate",
            "10mbit",
            "--rtt",
            "30ms",
            "--server",
            "iperf3 -s -D; sleep 60",
            "--",
            "sh",
            "-c",
            script,
        ]);
        if is_rootless {
            command.uid(NOBODY).gid(NOBODY);
        } else {
            command.env("SUDO_UID", NOBODY.to_string()).env("SUDO_GID", NOBODY.to_string());
        }
        let output = command.output()?;
        assert!(output.status.success(), "{output:?}");
        let text = String::from_utf8(output.stdout)?;
        let [uid, ping, iperf] = text.splitn(3, '\n').collect::<Vec<_>>()[..] else { panic!("{text}") };
        assert_eq!(uid, NOBODY.to_string());
        let least_ms: f64 = ping.split(['=', '/']).nth(4).unwrap().trim().parse()?;
        assert!((30.0..60.0).contains(&least_ms), "{ping}");
        let goodput =
            serde_json::from_str::<serde_json::Value>(iperf)?["end"]["sum_received"]["bits_per_second"]
                .as_f64();
        assert!(goodput > Some(4e6) && goodput < Some(10.5e6), "{goodput:?}");
        eventually("the server ended", || Ok(marked_processes(&shop)? == 0))?;
    }
    Ok(())
}

fn servers_end_with_a_killed_shell() -> Result<()> {
    let shop = Workshop::new()?;
    let mut command = shop.narrows();
    command.args([
        "shell",
        "--rate",
        "1mbit",
        "--rtt",
        "0s",
        "--server",
        "iperf3 -s | cat",
        "--",
        "sh",
        "-c",
        ": > began; exec sleep 60",
    ]);
    let shell = narrows_testbed::net::Process::spawn(command.stderr(std::process::Stdio::null()))?;
    eventually("the command began", || Ok(shop.path("began").exists()))?;
    drop(shell);
    eventually("everything ended", || Ok(marked_processes(&shop)? == 0))
}

fn only_a_fast_link_has_offloads_unless_they_are_set() -> Result<()> {
    let shop = Workshop::new()?;
    for (flags, has_offloads) in [
        ("600mbit", false),
        ("610mbit", true),
        ("610mbit --offloads false", false),
        ("1mbit --offloads true", true),
    ] {
        let line = format!("shell --rtt 0s --rate {flags} -- ip -details link show wire");
        let output = shop.narrows().args(line.split(' ')).output()?;
        let [link, messages] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert_eq!(
            [!link.contains("gso_max_segs 1 "), messages.contains("using offloads")],
            [has_offloads; 2],
            "{line}"
        );
    }
    Ok(())
}

fn the_status_is_the_commands() -> Result<()> {
    let shop = Workshop::new()?;
    for (command, status) in
        [(&["sh", "-c", "exit 7"][..], 7), (&["sh", "-c", "kill -9 $$"], 137), (&["./absent"], 127)]
    {
        let output =
            shop.narrows().args(["shell", "--rate", "1mbit", "--rtt", "0s", "--"]).args(command).output()?;
        assert_eq!(output.status.code(), Some(status), "{output:?}");
    }
    Ok(())
}

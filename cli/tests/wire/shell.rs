//! `narrows shell`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use anyhow::Result;
use narrows_testbed::results::Folder;

use crate::support::{NOBODY, Workshop, eventually, least, marked_processes, outputs, ping_times_ms};

crate::tests![
    a_command_runs_as_its_caller_behind_the_bottleneck,
    the_status_is_the_commands,
    only_a_fast_link_has_offloads_unless_they_are_set,
    servers_end_with_a_killed_shell,
    each_direction_has_its_own_link_and_results_over_ipv6,
    the_links_can_be_changed_from_inside,
    an_upload_is_delivered_or_else_reported,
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
        "setsid sleep 60 & : > began; exec sleep 60",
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

fn each_direction_has_its_own_link_and_results_over_ipv6() -> Result<()> {
    let shop = Workshop::new()?;
    fs::write(shop.path("down.csv"), "time_s;rate_mbit_s\r\n0;2,4\r\n")?;
    fs::write(shop.path("link.yaml"), "up: { delay: 7ms, overhead: 1000B }\ndown: { delay: 3ms }")?;
    let script = "ping -c 1 ::1 > /dev/null && ping -c 8 -i 0.06 -s 1438 $NARROWS_FAR_HOST6";
    let mut command = shop.narrows();
    command
        .args("shell --link link.yaml --down down.csv --up 1mbit --out out -- sh -c".split(' '))
        .arg(script);
    let [text, _] = outputs(command.uid(NOBODY).gid(NOBODY))?;
    // 1500 bytes take 5 ms down and, with their overhead, 20 ms up.
    assert!((35.0..36.0).contains(&least(&ping_times_ms(&text))), "{text}");

    let (folder, results) = Folder::open(&shop.path("out"))?;
    let run = &results.runs[0];
    assert_eq!((results.engine.as_str(), run.links["down"].sent, run.links["up"].sent), ("shell", 8, 8));
    assert_eq!(folder.series(run)?.link.iter().map(|sample| sample.sent).sum::<u64>(), 16);
    assert!(!fs::read_to_string(shop.path("out/summary.json"))?.contains("goodput"));
    let page = fs::read_to_string(shop.path("out/report.html"))?;
    assert!(page.rsplit_once("<h2>Source</h2>").is_some_and(|(content, _library)| !content.contains("NaN")));
    assert_eq!(command.output()?.status.code(), Some(2), "earlier results stay");
    Ok(())
}

fn the_links_can_be_changed_from_inside() -> Result<()> {
    let shop = Workshop::new()?;
    fs::write(shop.path("secret"), "0 12")?;
    fs::set_permissions(shop.path("secret"), fs::Permissions::from_mode(0o600))?;
    let ping = "ping -c 4 -i 0.05 $NARROWS_FAR_HOST";
    let script = format!(
        "{ping}; ./narrows ctl set down rate=1gbit delay=20ms loss=0.5 && ./narrows ctl set down loss= && {ping}; \
         ./narrows ctl set up trace=secret; ./narrows ctl reload && {ping}"
    );
    let mut command = shop.narrows();
    command
        .args(["shell", "--", "sh", "-c", &script])
        .envs(["SUDO_UID", "SUDO_GID"].map(|name| (name, NOBODY.to_string())));
    let [text, messages] = outputs(&mut command)?;
    let least_ms = Vec::from_iter(ping_times_ms(&text).chunks(4).map(|times| least(times).floor()));
    assert_eq!(least_ms, [0.0, 20.0, 0.0], "{text}{messages}");
    assert!(messages.contains("down.loss: `0.5` is read as 50%"), "{messages}");
    assert!(messages.contains("secret: cannot be read: Permission denied"), "{messages}");
    Ok(())
}

fn an_upload_is_delivered_or_else_reported() -> Result<()> {
    let shop = Workshop::new()?;
    let sink = "socat -u TCP-LISTEN:9000 CREATE:got";
    let upload = "head -c 100000 /dev/zero > /dev/tcp/$NARROWS_FAR_HOST/9000";
    for (drain, is_whole) in [("10s", true), ("100ms", false)] {
        let mut command = shop.narrows();
        command.args(["shell", "--rate", "1mbit", "--rtt", "50ms", "--drain", drain, "--server", sink]);
        let [_, messages] = outputs(command.args(["--", "bash", "-c", upload]))?;
        assert_eq!(fs::metadata(shop.path("got"))?.len() == 100_000, is_whole);
        assert_eq!(messages.contains("went down with data still on its way"), !is_whole, "{messages}");
    }
    Ok(())
}

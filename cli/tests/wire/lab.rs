//! The lab, on short scenarios.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::Result;
use narrows_testbed::net::Process;
use narrows_testbed::results::{Folder, Results, Run};
use nix::sys::signal::Signal;

use crate::support::{NOBODY, Workshop, eventually, marked_processes};

crate::tests![
    every_kind_of_flow_runs_as_asked,
    flows_and_phases_have_their_own_counts,
    each_group_has_its_round_trip,
    plants_follow_the_price_over_real_udp,
    ect_1_takes_the_l4s_queue_and_fq_codel_spares_a_sparse_flow,
    auto_times_linux_tcp_by_marks_and_by_drops,
    a_chain_gives_each_group_its_own_links_and_access_rate,
    access_paces_long_flows_both_ways,
    joint_gains_let_a_link_signal_by_another_links_queue,
    reverse_senders_get_every_setting,
    a_trace_and_a_loss_setting_are_met,
    offloads_are_used_where_asked_or_needed_and_are_recorded,
    a_rate_beyond_the_machine_is_invalid_and_names_the_rate_reached,
    two_labs_run_at_once_and_one_has_no_root,
    an_ended_sweep_leaves_no_process_and_resumes,
    a_failed_or_misconfigured_iperf_makes_the_run_invalid,
    a_read_only_proc_sys_is_named_with_its_cure,
    confined_root_is_told_what_it_lacks,
    an_ordinary_user_is_told_what_restricts_user_namespaces,
];

const SHORT: &str = "duration: 2s\nwarmup: 1s\nlink: { rate: 10mbit, aqm: vrc }\nflows: [{ tcp: reno, count: 3, rtt: 10ms }]\n";

const LAB: &str = "lab s.yaml --out out";
const CHAIN: &str = "lab chain.yaml --out out";
const SHELL: &str = "shell --rate 1mbit --rtt 0s -- true";
const BENCH: &str = "bench --sizes 60B --trial 50ms";

impl Workshop {
    fn lab(&self, scenario: &str) -> Result<Command> {
        fs::write(self.path("s.yaml"), scenario)?;
        let mut command = self.narrows();
        command.args(["lab", "s.yaml", "--out", "out"]);
        Ok(command)
    }

    fn results(&self) -> Result<Results> {
        Ok(Folder::open(&self.path("out"))?.1)
    }

    fn only_run(&self, command: &mut Command) -> Result<Run> {
        let output = command.output()?;
        assert!(output.status.success(), "{output:?}");
        Ok(self.results()?.runs.remove(0))
    }

    fn valid_run(&self, scenario: &str) -> Result<Run> {
        let run = self.only_run(&mut self.lab(scenario)?)?;
        assert!(run.valid, "{:?}", run.warnings);
        Ok(run)
    }

    /// Runs narrows at the end of a shell `script`, in a mount namespace of its own, and returns why it failed.
    fn refusal(&self, script: &str, arguments: &str) -> Result<String> {
        fs::write(self.path("s.yaml"), SHORT)?;
        fs::write(self.path("chain.yaml"), format!("{SHORT}links: {{ a: {{}}, b: {{}} }}"))?;
        let mut command = Command::new("unshare");
        command.args(["--mount", "--propagation", "private", "sh", "-ec"]);
        command.arg(format!("{script} ./narrows {arguments}"));
        command.current_dir(self.path("")).env_remove("SUDO_UID");
        let output = command.output()?;
        assert_eq!(output.status.code(), Some(1), "{script} {arguments}: {output:?}");
        assert!(!self.path("out").exists(), "{script} {arguments}: results were begun");
        Ok(String::from_utf8(output.stderr)?)
    }
}

fn every_kind_of_flow_runs_as_asked() -> Result<()> {
    let shop = Workshop::new()?;
    let run = shop.valid_run(
        "duration: 5s\nwarmup: 2s\nlink: { rate: 20mbit, packet: 1000B, aqm: vrc }\nflows:
  - { name: '=<b>', tcp: cubic, count: 2, rtt: 10ms, ecn: true }
  - { tcp: reno, rtt: 20ms, start: 2500ms, stop: 4s }
  - { tcp: reno, rtt: 10ms, direction: reverse }
  - { udp: 2mbit, rtt: 10ms, ecn: true }
  - { tcp: reno, rtt: 40ms, size: 5kB, pause: 50ms, ecn: true }",
    )?;
    assert!(
        run.link.marked > 0 && run.link.utilisation > Some(0.8) && run.reverse.utilisation > Some(0.3),
        "{run:?}"
    );
    assert!(run.flows.iter().all(|flow| flow.received_bytes > 0), "{:?}", run.flows);
    // A 1000-byte frame carries 958 bytes of UDP.
    assert!((run.groups[3].goodput_mbit_s - 1.916).abs() < 0.15, "{:?}", run.groups[3]);
    // A handshake, and half a round trip for data that fits the initial window.
    assert!(run.groups[4].transfers.as_ref().is_some_and(|times| times.count > 3 && times.min_ms >= 60.0));
    assert_eq!((run.host.driver.as_deref(), run.host.xdp_mode.as_deref()), (Some("xdp"), Some("generic")));

    let series = Folder::open(&shop.path("out"))?.0.series(&run)?;
    let times_s: Vec<_> = series.flows.iter().filter(|row| row.flow == 2).map(|row| row.time_s).collect();
    assert_eq!(
        (times_s.first(), times_s.last(), series.flows[0].name.as_str()),
        (Some(&2.75), Some(&4.0), "'=<b>")
    );
    let page = fs::read_to_string(shop.path("out/report.html"))?;
    assert!(
        page.contains("=&lt;b&gt;")
            && !page.contains("<b>")
            && shop.path("out/report-plots/case-1-queue.svg").exists()
    );
    Ok(())
}

fn flows_and_phases_have_their_own_counts() -> Result<()> {
    let run = Workshop::new()?.valid_run(
        "duration: 4s\nwarmup: 0s\nprobe: false\nlink: { rate: 10mbit, aqm: codel, loss: 2% }\nflows:
  - { tcp: cubic, count: 4, rtt: 4ms, ecn: true, stop: 3500ms }
  - { tcp: reno, rtt: 4ms, packet: 514B, stop: 3500ms }
  - { tcp: reno, count: 4, rtt: 4ms, size: 20kB, stop: 3500ms }
  - { udp: 1mbit, rtt: 4ms, packet: 250B, start: 2s, stop: 3500ms }
phases: [{ name: before, stop: 1900ms }, { name: after, start: 1900ms }]",
    )?;
    let [with_ecn, small, short, udp] = [0, 1, 2, 3].map(|group| &run.groups[group].counts);
    let all = [with_ecn, small, short, udp];
    // Closing connections may still be sending as the router stops.
    let drops: u64 = all.iter().filter_map(|counts| counts.drops).sum();
    assert!(drops.abs_diff(run.link.dropped.total()) <= 3, "{run:?}");
    assert!(with_ecn.marks > Some(0) && small.marks == Some(0), "{all:?}");
    for counts in [with_ecn, small, short] {
        let share = counts.retransmissions.unwrap_or(0) as f64 / counts.drops.unwrap_or(0) as f64;
        assert!((0.4..2.0).contains(&share), "{counts:?}");
    }
    assert!(run.flows[4].received_bytes <= 448 * small.packets.unwrap_or(0), "{:?}", run.flows[4]);
    assert_eq!((udp.retransmissions, run.groups[0].stack.as_deref()), (None, Some("kernel")));
    // 500 packets a second.
    let udp_packets = Vec::from_iter(run.phases.iter().map(|phase| phase.groups[3].counts.packets));
    assert_eq!(udp_packets, [Some(0), Some(750)]);
    assert!(
        run.phases[0].link.utilisation > Some(0.7) && run.phases[0].link.delay_p99_ms > 0.0,
        "{:?}",
        run.phases
    );
    Ok(())
}

fn offloads_are_used_where_asked_or_needed_and_are_recorded() -> Result<()> {
    let fast = SHORT.replace("10mbit", "700mbit");
    for (scenario, is_rootless) in [(format!("{SHORT}offloads: true"), true), (fast, false)] {
        let shop = Workshop::new()?;
        let mut command = shop.lab(&scenario)?;
        if is_rootless {
            command.uid(NOBODY).gid(NOBODY);
        }
        let run = shop.only_run(&mut command)?;
        assert_eq!((run.host.offloads, run.host.driver.as_deref()), (true, Some("packet")));
        assert!(fs::read_to_string(shop.path("out/report.html"))?.contains("packet sockets, with offloads"));
        // The link counted wire packets.
        let mean_bytes = run.link.throughput_mbit_s * 125e3 * run.link.duration_s / run.link.sent as f64;
        assert!((1000.0..1600.0).contains(&mean_bytes), "{mean_bytes}");
    }
    Ok(())
}

fn a_rate_beyond_the_machine_is_invalid_and_names_the_rate_reached() -> Result<()> {
    let shop = Workshop::new()?;
    let scenario = "duration: 3s\nwarmup: 1s\noffloads: false\nlink: { rate: 200gbit, buffer: 1000p }\n\
                    flows: [{ tcp: cubic, count: 4, rtt: 100us }]";
    let run = shop.only_run(&mut shop.lab(scenario)?)?;
    let verdict =
        format!("could not carry the link's 200000 Mbit/s: it carried {:.0},", run.link.throughput_mbit_s);
    assert!(
        !run.valid && run.warnings.iter().any(|warning| warning.contains(&verdict)),
        "{:?}",
        run.warnings
    );
    assert!(!run.host.offloads);
    Ok(())
}

fn a_chain_gives_each_group_its_own_links_and_access_rate() -> Result<()> {
    let run = Workshop::new()?.valid_run(
        "duration: 4s\nwarmup: 2s\nlink: { buffer: 40p }\n\
         links: { wide: { rate: 20mbit, delay: 5ms }, narrow: { rate: 4mbit }, aside: { rate: 30mbit } }\n\
         flows:\n\
         - { tcp: cubic, path: [wide, narrow], rtt: 30ms }\n\
         - { udp: 6mbit, path: [aside, wide] }\n\
         - { tcp: cubic, path: [aside], rtt: 20ms, access: 8mbit }\n",
    )?;
    for (name, expected) in [("narrow", 4.0), ("wide", 10.0), ("aside", 14.0)] {
        assert!(
            (run.links[name].throughput_mbit_s / expected - 1.0).abs() < 0.08,
            "{name}: {:?}",
            run.links[name]
        );
    }
    assert_eq!(run.link.sent, run.links["wide"].sent);
    for (group, rtt_ms) in [(1, 10.0), (2, 20.0)] {
        let least_ms = run.groups[group].probe.as_ref().unwrap().min_ms;
        assert!((rtt_ms..rtt_ms + 2.0).contains(&least_ms), "{least_ms}");
    }
    Ok(())
}

fn joint_gains_let_a_link_signal_by_another_links_queue() -> Result<()> {
    let run = Workshop::new()?.valid_run(
        "duration: 3s\nwarmup: 1s\nlink: { rate: 10mbit, buffer: 40p }\nlinks:
  a: { aqm: &law { kind: state-feedback, target: 20p, period: 10ms, gains: { a: {} } } }
  b: { aqm: { <<: *law, gains: { a: { queue: 0.01 }, b: {} } } }
flows: [{ udp: 20mbit, path: [a] }, { udp: 8mbit, path: [b], ecn: true }]",
    )?;
    // `a` stands 20 packets above its target.
    assert!((run.links["b"].mark_rate - 0.01 * 20.0).abs() < 0.06, "{:?}", run.links);
    Ok(())
}

fn access_paces_long_flows_both_ways() -> Result<()> {
    let run = Workshop::new()?.valid_run(
        "duration: 3s\nwarmup: 1s\nlink: { rate: 20mbit, aqm: taildrop }\nflows:
  - { tcp: reno, count: 2, rtt: 20ms, access: 1mbit }
  - { tcp: reno, count: 2, rtt: 20ms, access: 1mbit, direction: reverse }",
    )?;
    // A 1514-byte frame carries 1448 bytes. A 30 ms stall is 1.5%, and so is a pair of segments.
    let expected_mbit_s = 2.0 * 1448.0 / 1514.0;
    for group in &run.groups {
        assert!((group.goodput_mbit_s / expected_mbit_s - 1.0).abs() < 0.05, "{group:?}");
    }
    Ok(())
}

fn reverse_senders_get_every_setting() -> Result<()> {
    let run = Workshop::new()?.valid_run(
        "duration: 3s\nwarmup: 500ms\nlink: { rate: 100mbit, packet: 1066B, aqm: dualpi2 }\nflows:
  - { direction: reverse, tcp: cubic, rtt: 30ms, ecn: true, access: 1mbit }
  - { direction: reverse, tcp: reno, rtt: 100ms, size: 30kB, initial_window: 40 }
  - { direction: reverse, tcp: reno, rtt: 10ms, size: 60000B, access: 1066kbit }
  - { direction: reverse, udp: 1066kbit, rtt: 10ms, l4s: true }",
    )?;
    // The run is valid, so the long flow had its congestion control, ECN and pacing.
    assert!(
        run.flows[0].rtt_min_ms.is_some_and(|rtt_ms| (30.0..32.0).contains(&rtt_ms)),
        "{:?}",
        run.flows[0]
    );
    let least_ms = |group: usize| run.groups[group].transfers.as_ref().unwrap().min_ms;
    // A handshake, and half a round trip for one window. A second window would add 100 ms, and a
    // connection opened by the receiver 50 ms.
    assert!((150.0..190.0).contains(&least_ms(1)), "{}", least_ms(1));
    // A handshake, 60 segments of 8 ms, and half a round trip are 495 ms. Left to the kernel, which does not
    // pace the first ten, it takes about 420 ms.
    assert!((475.0..560.0).contains(&least_ms(2)), "{}", least_ms(2));
    // 125 datagrams a second for 2.5 s, and a quarter of the 50 probes.
    let l4s = run.reverse.queues.unwrap().l4s;
    assert!((300..340).contains(&l4s.arrived), "{l4s:?}");
    Ok(())
}

fn plants_follow_the_price_over_real_udp() -> Result<()> {
    let run = Workshop::new()?.valid_run(
        "duration: 9s\nwarmup: 6s\nlink: { rate: 1mbit, packet: 100B, buffer: 2000p, aqm: { kind: price, target: 50p } }\n\
         flows: [{ plant: { max_pps: 400 }, count: 4, rtt: 60ms }]",
    )?;
    assert!(
        (run.link.queue_mean_packets - 50.0).abs() < 15.0 && run.stability["link"].predicted.stable,
        "{run:?}"
    );
    for flow in &run.flows {
        // A quarter of the link, less the headers.
        assert!(
            (flow.goodput_mbit_s.unwrap() / 0.145 - 1.0).abs() < 0.05 && flow.tracking_error.unwrap() < 0.01,
            "{flow:?}"
        );
    }
    Ok(())
}

fn each_group_has_its_round_trip() -> Result<()> {
    let flows = "[{ udp: 10kbit, rtt: 20ms }, { udp: 10kbit, rtt: 120ms }]";
    let run = Workshop::new()?
        .valid_run(&format!("{{ duration: 2s, warmup: 0s, link: {{ rate: 100mbit }}, flows: {flows} }}"))?;
    for (group, rtt_ms) in run.groups.iter().zip([20.0, 120.0]) {
        // The least of many, which a pause of the machine cannot spoil.
        assert!((rtt_ms..rtt_ms + 1.0).contains(&group.probe.as_ref().unwrap().min_ms), "{group:?}");
    }
    assert!(run.warnings.iter().any(|warning| warning.contains("never filled")));
    Ok(())
}

fn a_trace_and_a_loss_setting_are_met() -> Result<()> {
    let shop = Workshop::new()?;
    // Five opportunities in 4 ms are 15 Mbit/s.
    fs::write(shop.path("t.trace"), "1\r\n1\r\n1\r\n\r\n2\r\n4\r\n")?;
    let link = "{ trace: t.trace, packet: 200B, loss: 1% }";
    let run = shop.valid_run(&format!(
        "{{ duration: 4s, warmup: 1s, link: {link}, flows: [{{ udp: 20mbit, rtt: 10ms }}] }}"
    ))?;
    assert!((run.link.throughput_mbit_s / 15.0 - 1.0).abs() < 0.01, "{:?}", run.link);
    // Of 28,000 packets, so the standard error is 0.0006.
    let lost = run.link.dropped.loss as f64 / (run.link.sent + run.link.dropped.loss) as f64;
    assert!((lost - 0.01).abs() < 0.0025, "{lost}");
    // The receiver gets 158 bytes of each frame that is not lost. A 30 ms pause at either end is 1%.
    assert!((run.goodput_mbit_s / (15.0 * 0.79 * 0.99) - 1.0).abs() < 0.03, "{}", run.goodput_mbit_s);
    Ok(())
}

fn two_labs_run_at_once_and_one_has_no_root() -> Result<()> {
    let (first, second) = (Workshop::new()?, Workshop::new()?);
    let scenario = SHORT.replace("reno", "cubic").replace("10ms", "60ms, ecn: true");
    let mut privileged = Process::spawn(first.lab(&scenario)?.stdout(Stdio::null()).stderr(Stdio::null()))?;
    let output = second.lab(&scenario)?.uid(NOBODY).gid(NOBODY).output()?;
    assert!(
        output.status.success() && String::from_utf8_lossy(&output.stderr).contains("packet sockets"),
        "{output:?}"
    );
    assert!(privileged.wait()?.success());
    for (shop, driver, is_rootless) in [(first, "xdp", false), (second, "packet", true)] {
        let run = shop.results()?.runs.remove(0);
        assert_eq!((run.host.driver.as_deref(), run.host.rootless), (Some(driver), is_rootless));
        assert!(run.valid && run.link.ecn_capable > 200 && run.goodput_mbit_s > 3.0, "{run:?}");
    }
    Ok(())
}

/// The lab's namespaces have no names, so they go with the last process in them.
fn an_ended_sweep_leaves_no_process_and_resumes() -> Result<()> {
    let (shop, scenario) = (Workshop::new()?, format!("{SHORT}repeats: 3"));
    let mut first_run = None;
    for (done, signal, status) in [(1, Signal::SIGINT, Some(1)), (2, Signal::SIGKILL, None)] {
        let mut lab = Process::spawn(shop.lab(&scenario)?.stdout(Stdio::null()).stderr(Stdio::null()))?;
        eventually("a run was saved", || Ok(shop.results().is_ok_and(|results| results.runs.len() == done)))?;
        eventually("three clients and three servers ran", || Ok(marked_processes(&shop)? == 7))?;
        assert_eq!(shop.lab(&scenario)?.output()?.status.code(), Some(2), "the folder is in use");
        lab.signal(signal)?;
        assert_eq!(lab.wait()?.code(), status);
        eventually("they all ended", || Ok(marked_processes(&shop)? == 0))?;
        first_run.get_or_insert(shop.results()?.runs.remove(0));
    }
    assert_eq!(Some(shop.only_run(&mut shop.lab(&scenario)?)?), first_run);
    let results = shop.results()?;
    assert_eq!(results.runs.iter().map(|run| run.seed).collect::<Vec<_>>(), [1, 2, 3]);
    assert!(results.cases[0].estimates["goodput_mbit_s"].ci95.is_some());
    assert_eq!(shop.lab(SHORT)?.output()?.status.code(), Some(2), "the folder holds other results");
    assert_eq!(shop.results()?, results);
    Ok(())
}

fn a_failed_or_misconfigured_iperf_makes_the_run_invalid() -> Result<()> {
    for (script, expected) in [
        (r#"echo '{"error": "no luck"}'"#, "iperf3 failed: no luck (3 of 3 flows)"),
        (r#"exec iperf3 "$@" --congestion cubic"#, "iperf3 used cubic, not reno (3 of 3 flows)"),
        (
            r#"exec iperf3 "$@" --fq-rate 0"#,
            "`access` was not met: the sender's socket was unpaced, and should have been paced to 14.48 Mbit/s of payload (3 of 3 flows)",
        ),
    ] {
        let (shop, path) = (Workshop::new()?, std::env::var("PATH")?);
        let wrapper =
            format!("#!/bin/sh\nPATH=${{PATH#*:}}\n[ \"$1\" = --client ] || exec iperf3 \"$@\"\n{script}\n");
        fs::write(shop.path("iperf3"), wrapper)?;
        fs::set_permissions(shop.path("iperf3"), fs::Permissions::from_mode(0o755))?;
        let scenario = SHORT.replace("count: 3", "count: 3, access: 15.14mbit");
        let run =
            shop.only_run(shop.lab(&scenario)?.env("PATH", format!("{}:{path}", shop.path("").display())))?;
        assert!(!run.valid && run.warnings[0] == expected, "{:?}", run.warnings);
    }
    let output = Workshop::new()?.lab(&SHORT.replace("reno", "nonesuch"))?.output()?;
    assert!(String::from_utf8(output.stderr)?.contains("no congestion control `nonesuch`; use one of"));
    Ok(())
}

fn a_read_only_proc_sys_is_named_with_its_cure() -> Result<()> {
    let shop = Workshop::new()?;
    let as_root = "mount --bind -o ro /proc/sys /proc/sys;";
    let as_nobody = &format!("{as_root} setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups");
    for (script, arguments) in [(as_root, LAB), (as_root, SHELL), (as_root, BENCH), (as_nobody, LAB)] {
        let message = shop.refusal(script, arguments)?;
        for expected in ["/proc/sys is mounted read-only", "systempaths=unconfined", "unmask=/proc/sys"] {
            assert!(message.contains(expected) && !message.contains("as root"), "{arguments}: {message}");
        }
    }
    Ok(())
}

fn confined_root_is_told_what_it_lacks() -> Result<()> {
    let shop = Workshop::new()?;
    // Without CAP_SETFCAP, root cannot keep its identity in a user namespace either.
    let no_namespaces = "setpriv --bounding-set -sys_admin,-net_admin,-setfcap";
    let no_sys_admin = "setpriv --bounding-set -sys_admin";
    let behind_sudo = &format!("SUDO_UID={NOBODY} SUDO_GID={NOBODY} {no_sys_admin}");
    let rootless = "unshare --map-root-user";
    // This limit is the new user namespace's own.
    let at_limit = &format!(r#"{rootless} sh -ec 'echo 0 >/proc/sys/user/max_net_namespaces; exec "$@"' sh"#);
    for (script, arguments, expected) in [
        (no_namespaces, LAB, "`--cap-add SYS_ADMIN --cap-add NET_ADMIN`"),
        (no_namespaces, SHELL, "`--cap-add SYS_ADMIN --cap-add NET_ADMIN`"),
        (no_namespaces, BENCH, "`--cap-add SYS_ADMIN --cap-add NET_ADMIN`"),
        (no_sys_admin, CHAIN, "`--cap-add SYS_ADMIN`"),
        (behind_sudo, SHELL, "`--cap-add SYS_ADMIN`"),
        (rootless, CHAIN, "rootless container"),
        (rootless, BENCH, "rootless container"),
        (at_limit, LAB, "user.max_net_namespaces"),
    ] {
        let message = shop.refusal(script, arguments)?;
        assert!(
            message.contains(expected) && !message.contains("as root"),
            "{script} {arguments}: {message}"
        );
    }
    Ok(())
}

fn an_ordinary_user_is_told_what_restricts_user_namespaces() -> Result<()> {
    let shop = Workshop::new()?;
    for (sysctl, value, expected) in [
        ("apparmor_restrict_unprivileged_userns", 1, "kernel.apparmor_restrict_unprivileged_userns=0`\n"),
        ("apparmor_restrict_unprivileged_userns", 0, "); run as root\n"),
        ("unprivileged_userns_clone", 0, "kernel.unprivileged_userns_clone=1`\n"),
    ] {
        // A plain file stands in for the setting. A user who has no identity in one user namespace is refused another.
        let script = format!(
            "mount -t tmpfs none /proc/sys/kernel; echo {value} >/proc/sys/kernel/{sysctl}; unshare --user"
        );
        let message = shop.refusal(&script, LAB)?;
        assert!(message.ends_with(expected), "{message}");
    }
    Ok(())
}

fn ect_1_takes_the_l4s_queue_and_fq_codel_spares_a_sparse_flow() -> Result<()> {
    for kind in ["dualpi2", "fq-codel"] {
        let run = Workshop::new()?.valid_run(&format!(
            "{{ duration: 2s, warmup: 1s, link: {{ rate: 10mbit, aqm: {{ kind: {kind}, target: 200ms }} }},
                flows: [{{ udp: 12mbit, rtt: 10ms }}, {{ udp: 1mbit, l4s: true, rtt: 10ms }}] }}"
        ))?;
        assert!(
            run.link.delay_p50_ms > 60.0 && run.groups[1].probe.as_ref().unwrap().p50_ms < 15.0,
            "{run:?}"
        );
        // 83 datagrams and 10 probes.
        assert_eq!(
            run.link.queues.map(|queues| (80..110).contains(&queues.l4s.arrived)),
            (kind == "dualpi2").then_some(true)
        );
    }
    Ok(())
}

fn auto_times_linux_tcp_by_marks_and_by_drops() -> Result<()> {
    for ecn in [true, false] {
        let run = Workshop::new()?.valid_run(&format!(
            "{{ duration: 5s, link: {{ rate: 20mbit, aqm: auto }}, flows: [{{ tcp: reno, count: 10, rtt: 45ms, ecn: {ecn} }}] }}"
        ))?;
        let measured_ms = run.link.measured_rtt_ms.unwrap();
        assert!((45.0..120.0).contains(&measured_ms), "{ecn}: {measured_ms}");
    }
    Ok(())
}

//! Starting, refusing to start, and stopping.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::Result;
use narrows_bench::RouterProcess;
use narrows_testbed::net::{Dumbbell, Process};
use nix::sys::signal::Signal;

use crate::support::{NARROWS, NOBODY, PLAIN, Workshop, eventually, ping, run_in, start};

crate::tests![
    nothing_stays_attached_after_any_exit,
    a_restart_straight_after_kill_works,
    what_cannot_be_served_gets_one_message_with_its_cure,
    a_second_router_is_refused_and_the_first_goes_on,
    missing_capabilities_are_named,
    a_summary_replaces_an_old_one_or_has_standard_output_to_itself,
    huge_pages_are_used_or_their_lack_is_explained,
    file_capabilities_suffice_and_are_given_up_before_systemd_is_told,
    the_doctor_names_each_fault_and_its_cures_work,
];

/// How many ports have an XDP program, and how many are promiscuous.
fn taken_over(network: &Dumbbell) -> Result<(usize, usize)> {
    let links = run_in(&network.middle, "ip -details link")?;
    Ok((links.matches("prog/xdp").count(), links.matches("promiscuity 1").count()))
}

fn nothing_stays_attached_after_any_exit() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL] {
        let mut router = start(&network, PLAIN)?;
        assert_eq!(taken_over(&network)?, (2, 2));
        router.signal(signal)?;
        let status = router.wait().ok().and_then(|ended| ended.status);
        assert_eq!(status, (signal != Signal::SIGKILL).then_some(0));
        eventually("the ports were let go", || Ok(taken_over(&network)? == (0, 0)))?;
    }
    let timed =
        RouterProcess::start(Path::new(NARROWS), &network.middle, PLAIN, &["--duration", "200ms"])?.wait()?;
    assert!(timed.status == Some(0) && timed.summary.ports["left"].duration_s >= 0.2);
    assert_eq!(taken_over(&network)?, (0, 0));
    Ok(())
}

fn a_restart_straight_after_kill_works() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    for _ in 0..5 {
        let _killed_when_dropped = start(&network, PLAIN)?;
        ping(&network)?;
    }
    Ok(())
}

fn assert_refused(network: &Dumbbell, config: &str, expected: &str) {
    let refusal = start(network, config).err().expect("the router started").to_string();
    assert!(refusal.starts_with("exit status: 1: narrows: ") && refusal.contains(expected), "{refusal}");
    assert_eq!(refusal.lines().count(), 1);
}

fn what_cannot_be_served_gets_one_message_with_its_cure() -> Result<()> {
    for (commands, config, expected) in [
        (
            &[][..],
            "ports: { left: , rihgt: }",
            "no interface `rihgt`; under `ports`, choose from: lo, left, right",
        ),
        (&[], "ports: { left: , lo: }", "`lo` is not an Ethernet interface"),
        (&[], "{ cores: [999], ports: { left: , right: } }", "core 999 is not available"),
        (&[], "{ memory: 1024GB, ports: { left: , right: } }", "is free; lower `buffer`"),
        (&["ip link set right down"], PLAIN, "`ip link set dev right up`"),
        (&["ip link set right down name a;b"], "ports: { left: , a;b: }", "`ip link set dev 'a;b' up`"),
        (
            &["ip link set right mtu 20000"],
            PLAIN,
            "MTU of 20000, and the most that can be served here is 12000",
        ),
        (
            &["sysctl -w net.ipv4.ip_forward=0"],
            "{ mode: route, ports: { left: , right: } }",
            "does not forward from `left`",
        ),
        (
            &["ip link add name b type bridge", "ip link set right master b"],
            PLAIN,
            "`ip link set dev right nomaster`",
        ),
    ] {
        let network = Dumbbell::new(1500)?;
        commands.iter().try_for_each(|line| run_in(&network.middle, line).map(drop))?;
        assert_refused(&network, config, expected);
        assert_eq!(taken_over(&network)?.0, 0);
    }
    let network = Dumbbell::new(1500)?;
    run_in(&network.right, "ip link set wire mtu 9000")?;
    assert_refused(&network, PLAIN, "its peer's MTU is far above its own");
    assert_eq!(taken_over(&network)?, (0, 0));
    Ok(())
}

fn a_second_router_is_refused_and_the_first_goes_on() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    let _first = start(&network, PLAIN)?;
    assert_refused(&network, PLAIN, "`left` already has an XDP program");
    ping(&network).map(drop)
}

fn missing_capabilities_are_named() -> Result<()> {
    let (network, folder) = (Dumbbell::new(1500)?, tempfile::tempdir()?);
    let config = folder.path().join("router.yaml");
    std::fs::write(&config, PLAIN)?;
    network.middle.set_sysctl("ipv4/ip_forward", "1")?;
    let run_with = |capabilities: &str| {
        let mut command = network.middle.command("setpriv");
        command.arg(format!("--bounding-set=-all{capabilities}")).args(["--inh-caps=-all", NARROWS, "run"]);
        command.arg(&config).args(["--duration", "1ms"]).output()
    };
    for granted in
        ["", ",+net_raw,+bpf,+ipc_lock", ",+net_raw,+net_admin,+ipc_lock", ",+net_admin,+bpf,+ipc_lock"]
    {
        let output = run_with(granted)?;
        let message = String::from_utf8(output.stderr)?;
        assert!(
            output.status.code() == Some(1) && message.contains("`setcap cap_net_admin,"),
            "{granted}: {message}"
        );
    }
    let cured = run_with(",+net_admin,+net_raw,+bpf,+ipc_lock")?;
    assert!(cured.status.success(), "{cured:?}");
    std::fs::write(&config, format!("mode: route\n{PLAIN}"))?;
    let refused = run_with(",+net_admin,+net_raw,+bpf,+ipc_lock")?;
    assert!(String::from_utf8(refused.stderr)?.contains("cap_perfmon"));
    assert!(run_with(",+net_admin,+net_raw,+bpf,+perfmon,+ipc_lock")?.status.success());
    Ok(())
}

fn a_summary_replaces_an_old_one_or_has_standard_output_to_itself() -> Result<()> {
    let (network, folder) = (Dumbbell::new(1500)?, tempfile::tempdir_in("/dev/shm")?);
    let [config, saved, piped] = ["router.yaml", "saved", "piped"].map(|name| folder.path().join(name));
    std::fs::write(&config, PLAIN)?;
    std::fs::write(&saved, "old")?;
    for (summary, result) in [(saved.as_path(), &saved), (Path::new("/dev/stdout"), &piped)] {
        let mut command = network.middle.command(NARROWS);
        command.arg("run").arg(&config).args(["--duration", "1ms", "--summary"]).arg(summary);
        assert!(command.stdout(std::fs::File::create(&piped)?).output()?.status.success());
        assert_eq!(serde_json::from_slice::<serde_json::Value>(&std::fs::read(result)?)?["format"], 1);
    }
    Ok(())
}

fn huge_pages_are_used_or_their_lack_is_explained() -> Result<()> {
    let (network, config) = (Dumbbell::new(1500)?, format!("huge_pages: true\n{PLAIN}"));
    let field = |file: &str, name: &str| -> Result<u64> {
        let text = std::fs::read_to_string(file)?;
        Ok(text.split(name).nth(1).unwrap().split_whitespace().next().unwrap().parse()?)
    };
    if field("/proc/meminfo", "HugePages_Free:")? < 40 {
        assert_refused(&network, &config, "`sysctl vm.nr_hugepages=N`");
        return Ok(());
    }
    let router = start(&network, &config)?;
    assert!(field(&format!("/proc/{}/status", router.id()), "HugetlbPages:")? > 50_000);
    ping(&network).map(drop)
}

fn file_capabilities_suffice_and_are_given_up_before_systemd_is_told() -> Result<()> {
    let (network, shop) = (Dumbbell::new(1500)?, Workshop::new()?);
    let [binary, config, notify] = ["narrows", "router.yaml", "notify"].map(|name| shop.path(name));
    std::fs::write(&config, PLAIN)?;
    run_in(
        &network.middle,
        &format!("setcap cap_net_admin,cap_net_raw,cap_bpf,cap_ipc_lock+ep {}", binary.display()),
    )?;
    let systemd = UnixDatagram::bind(&notify)?;
    systemd.set_read_timeout(Some(Duration::from_secs(10)))?;
    std::fs::set_permissions(&notify, std::fs::Permissions::from_mode(0o777))?;
    let mut command = network.middle.command("setpriv");
    command.arg(format!("--reuid={NOBODY}")).arg(&binary).arg("run").arg(&config).args(["--duration", "20s"]);
    let mut router =
        Process::spawn(command.env("NOTIFY_SOCKET", &notify).stdout(Stdio::null()).stderr(Stdio::null()))?;
    let mut message = [0; 8];
    systemd.recv(&mut message)?;
    assert_eq!(&message, b"READY=1\n");
    ping(&network)?;

    for thread in std::fs::read_dir(format!("/proc/{}/task", router.id()))? {
        let status = std::fs::read_to_string(thread?.path().join("status"))?;
        // Bits 12 to 14 are NET_ADMIN, NET_RAW and IPC_LOCK.
        let kept = if status.starts_with("Name:\tkeeper") { 0x7000 } else { 0 };
        assert!(
            status.contains(&format!("CapPrm:\t{kept:016x}")) && status.contains("NoNewPrivs:\t1"),
            "{status}"
        );
    }
    // What is kept is enough to bind a port again.
    crate::faults::remake_right_port(&network)?;
    eventually("the port was bound again", || Ok(ping(&network).is_ok()))?;
    router.signal(Signal::SIGTERM)?;
    assert!(router.wait()?.success());
    Ok(())
}

fn the_doctor_names_each_fault_and_its_cures_work() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    for line in
        ["ip link add name b type bridge", "ip link set right master b", "ip link set left down mtu 1400"]
    {
        run_in(&network.middle, line)?;
    }
    let examine = || -> Result<_> {
        let output = network.middle.command(NARROWS).args(["doctor", "left", "right"]).output()?;
        Ok((output.status.code(), String::from_utf8(output.stdout)?))
    };
    let (status, report) = examine()?;
    assert_eq!(status, Some(1));
    for expected in [
        "driver veth",
        "1 receive queue",
        "the ports' MTUs differ (1400 and 1500)",
        "txvlan off",
        "congestion control",
    ] {
        assert!(report.contains(expected), "{expected}: {report}");
    }
    let cures: Vec<_> = report.split('`').filter(|part| part.starts_with("ip link set")).collect();
    assert_eq!(
        cures,
        ["ip link set dev left up", "ip link set dev left mtu 1500", "ip link set dev right nomaster"]
    );
    cures.iter().try_for_each(|cure| run_in(&network.middle, cure).map(drop))?;
    assert_eq!(examine()?.0, Some(0));
    start(&network, PLAIN).map(drop)
}

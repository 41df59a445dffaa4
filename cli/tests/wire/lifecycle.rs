//! Starting, refusing to start, and stopping.

use std::path::Path;

use anyhow::Result;
use narrows_bench::RouterProcess;
use narrows_testbed::net::Dumbbell;
use nix::sys::signal::Signal;

use crate::support::{NARROWS, PLAIN, eventually, ping, run_in, start};

crate::tests![
    nothing_stays_attached_after_any_exit,
    a_restart_straight_after_kill_works,
    what_cannot_be_served_gets_one_message_with_its_cure,
    a_second_router_is_refused_and_the_first_goes_on,
    missing_capabilities_are_named,
    a_summary_replaces_an_old_one_or_has_standard_output_to_itself,
    a_removed_port_ends_the_run_with_its_summary,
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
            "no interface `rihgt`; under `ports`, name two of: lo, left, right",
        ),
        (&[], "ports: { left: , lo: }", "`lo` is not an Ethernet interface"),
        (&[], "{ cores: [999], ports: { left: , right: } }", "core 999 is not available"),
        (&[], "{ memory: 1024GB, ports: { left: , right: } }", "is free; lower `buffer`"),
        (&["ip link set right down"], PLAIN, "`ip link set right up`"),
        (&["ip link set right down name a;b"], "ports: { left: , a;b: }", "`ip link set 'a;b' up`"),
        (&["ip link set right mtu 9000"], PLAIN, "MTU of 9000, and the most that can be served is 3818"),
        (
            &["ip link add name b type bridge", "ip link set right master b"],
            PLAIN,
            "`ip link set right nomaster`",
        ),
    ] {
        let network = Dumbbell::new(1500)?;
        commands.iter().try_for_each(|line| run_in(&network.middle, line).map(drop))?;
        assert_refused(&network, config, expected);
        assert_eq!(taken_over(&network)?.0, 0);
    }
    let network = Dumbbell::new(1500)?;
    run_in(&network.right, "ip link set wire mtu 9000")?;
    assert_refused(&network, PLAIN, "its MTU, or its peer's, is too large");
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

fn a_removed_port_ends_the_run_with_its_summary() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    let router = RouterProcess::start(Path::new(NARROWS), &network.middle, PLAIN, &["--duration", "10s"])?;
    ping(&network)?;
    run_in(&network.middle, "ip link delete right")?;
    let ended = router.wait()?;
    assert!(ended.status == Some(1) && ended.messages.contains("`right` was removed"), "{}", ended.messages);
    // The ARP request and the echo.
    assert_eq!(ended.summary.ports["right"].sent, 2);
    Ok(())
}

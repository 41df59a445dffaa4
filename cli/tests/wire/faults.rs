//! Ports that go down, vanish and return.

use std::time::Duration;

use anyhow::Result;
use narrows_testbed::net::{Dumbbell, Links, RawSocket};

use crate::support::{NARROWS, add_veth, carry, eventually, numbered_frames, port_status, run_in, start_in};

crate::tests![
    a_port_that_was_down_sends_nothing_stale,
    the_death_of_any_thread_ends_the_process,
    a_full_disk_is_an_error_and_leaves_earlier_results_whole,
    a_port_that_is_made_again_is_bound_again_without_leaking_frames,
    a_port_that_returns_with_a_small_mtu_carries_jumbo_frames_once_it_is_raised,
];

pub fn remake_right_port(network: &Dumbbell) -> Result<()> {
    run_in(&network.middle, "ip link delete right")?;
    add_veth(&network.middle, "right", &network.right, "mtu 1500")?;
    run_in(&network.right, "ip address add 198.18.0.2/24 dev wire")?;
    run_in(&network.left, "ip neighbour flush all").map(drop)
}

fn a_port_that_was_down_sends_nothing_stale() -> Result<()> {
    for settings in ["poll: spin", "poll: sleep", "driver: packet"] {
        let network = Dumbbell::new(1500)?;
        let mut router = start_in(
            &network.middle,
            &format!("{settings}\nports: {{ left: , right: {{ rate: 50mbit }} }}"),
            "--control socket",
        )?;
        let (frames, sender) = (numbered_frames(1000, |_| 200)?, RawSocket::sender(&network.left, "wire")?);
        run_in(&network.middle, "ip link set right down")?;
        frames.iter().try_for_each(|frame| sender.send(frame))?;
        eventually(
            "all were lost",
            || Ok(port_status(&router, "right")?.statistics.unintended_loss == 1000),
        )?;
        assert!(!port_status(&router, "right")?.now.up);
        router.await_message("`right` is down")?;
        run_in(&network.middle, "ip link set right up")?;
        router.await_message("bound again")?;
        std::thread::sleep(Duration::from_millis(100));

        assert!(carry(&network, &frames[..10])? == frames[..10]);
        assert_eq!(Links::of(&network.right)?.received_packets("wire")?, 10);
        let right = router.stop()?.summary.ports.remove("right").unwrap();
        assert_eq!(
            (right.arrived, right.sent, right.held, right.unintended_loss),
            (10, 10, 0, 1000),
            "{settings}"
        );
    }
    Ok(())
}

fn a_port_that_is_made_again_is_bound_again_without_leaking_frames() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    // Of these 7168 frames, each binding takes 2048.
    let mut router = start_in(
        &network.middle,
        "memory: 14MB\nports: { left: { rate: 1mbit }, right: { rate: 1mbit } }",
        "",
    )?;
    for _ in 0..6 {
        remake_right_port(&network)?;
        router.await_message("bound again: right: native XDP")?;
        crate::support::ping(&network)?;
    }
    let ended = router.stop()?;
    assert!(ended.messages.contains("`right` was removed"));
    for port in ended.summary.ports.values() {
        assert!(port.sent >= 12 && port.arrived == port.sent + port.held, "{port:?}");
    }
    Ok(())
}

fn a_port_that_returns_with_a_small_mtu_carries_jumbo_frames_once_it_is_raised() -> Result<()> {
    let network = Dumbbell::new(9000)?;
    let mut router = start_in(&network.middle, crate::support::PLAIN, "")?;
    remake_right_port(&network)?;
    router.await_message("bound again")?;
    run_in(&network.middle, "ip link set right mtu 9000")?;
    run_in(&network.right, "ip link set wire mtu 9000")?;
    router.await_message("bound again")?;
    run_in(&network.left, "ping -c 1 -W 2 -M do -s 8972 198.18.0.2").map(drop)
}

fn the_death_of_any_thread_ends_the_process() -> Result<()> {
    for thread in ["worker", "control", "keeper"] {
        let (network, file) = (Dumbbell::new(1500)?, tempfile::NamedTempFile::new()?);
        std::fs::write(&file, "ports: { left: , right: { rate: 10mbit, aqm: pi } }")?;
        let (mut command, began) = (network.middle.command(NARROWS), std::time::Instant::now());
        let output = command
            .env("NARROWS_CRASH", thread)
            .args(["run", "--duration", "20s"])
            .arg(file.path())
            .output()?;
        assert!(output.status.code() == Some(1) && began.elapsed().as_secs() < 15, "{thread}: {output:?}");
        assert!(String::from_utf8(output.stderr)?.contains("NARROWS_CRASH"));
    }
    Ok(())
}

fn a_full_disk_is_an_error_and_leaves_earlier_results_whole() -> Result<()> {
    let (network, folder) = (Dumbbell::new(1500)?, tempfile::tempdir()?);
    // Each command is tried on a full disk, over what it wrote before.
    let script = r#"
        mount -t tmpfs -o size=16m tmpfs "$1"; cd "$1"
        echo 'ports: { left: , right: }' >router.yaml
        sim="sim compare --aqm pi --set duration=2s --set warmup=1s --out out"
        set -- "run router.yaml --duration 10ms --summary run.json" "$sim --overwrite" "report out"
        for line; do "$0" $line >/dev/null 2>&1; done
        sums() { find . -type f ! -name filler | sort | xargs cksum; }
        before=$(sums)
        for line; do
          cat /dev/zero >>filler 2>/dev/null || true
          "$0" $line 2>&1 | grep -c '^narrows: .*No space left on device'
          "$0" $line >/dev/null 2>&1 || echo $?
          [ "$before" = "$(sums)" ] && echo whole || echo "damaged by $line"
        done"#;
    let output = network
        .middle
        .command("unshare")
        .args(["--mount", "sh", "-ec", script, NARROWS])
        .arg(folder.path())
        .output()?;
    assert_eq!(String::from_utf8_lossy(&output.stdout), "1\n1\nwhole\n".repeat(3), "{output:?}");
    Ok(())
}

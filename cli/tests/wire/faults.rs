//! Ports that go down, vanish and return.

use std::time::Duration;

use anyhow::Result;
use narrows_testbed::net::{Dumbbell, Links, RawSocket};

use crate::support::{add_veth, carry, eventually, numbered_frames, port_status, run_in, start_in};

crate::tests![
    a_port_that_was_down_sends_nothing_stale,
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

//! Ports that are reached in different ways, and ports that do not work.

use std::time::Duration;

use anyhow::Result;
use narrows_testbed::net::{Dumbbell, Namespace, RawSocket};

use crate::support::{
    PLAIN, add_veth, carry, ctl, numbered_frames, ping, run_in, send_stream, start, start_in,
};

crate::tests![
    each_port_has_its_own_driver,
    zero_copy_on_a_veth_is_refused_with_its_cure,
    a_port_that_hears_nothing_is_reported,
    a_lost_carrier_is_reported,
    queues_that_would_take_gigabytes_are_refused_with_their_cure,
];

fn each_port_has_its_own_driver() -> Result<()> {
    for config in [
        "ports: { left: { driver: packet }, right: }",
        "driver: packet\nports: { left: , right: { driver: xdp } }",
    ] {
        let network = Dumbbell::new(1500)?;
        let router = start_in(&network.middle, config, "--control socket")?;
        for expected in ["left: packet socket", "right: native XDP, copy mode"] {
            assert!(router.messages().contains(expected), "{}", router.messages());
        }
        let frames = numbered_frames(1455, |number| 60 + number)?;
        assert!(carry(&network, &frames)? == frames);
        send_stream(&network.left, &network.right, Dumbbell::RIGHT_ADDRESS.into())?;
        send_stream(&network.right, &network.left, Dumbbell::LEFT_ADDRESS.into())?;

        ctl(&router, "set left delay=1ms driver=packet")?;
        let refusal = ctl(&router, "set right zero_copy=false").unwrap_err().to_string();
        assert!(refusal.contains("ports.right.zero_copy: cannot change"), "{refusal}");
        assert!(router.stop()?.summary.ports.values().all(|port| port.unintended_loss == 0));
    }
    Ok(())
}

fn zero_copy_on_a_veth_is_refused_with_its_cure() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    let refusal = start(&network, "ports: { left: , right: { zero_copy: true } }").err().unwrap().to_string();
    assert!(
        refusal.contains("`right` cannot be zero-copy") && refusal.contains("`zero_copy: auto`"),
        "{refusal}"
    );
    let _router = start(&network, "ports: { left: , right: { zero_copy: auto } }")?;
    ping(&network).map(drop)
}

fn a_port_that_hears_nothing_is_reported() -> Result<()> {
    let (network, sink) = (Dumbbell::new(1500)?, Namespace::new()?);
    let mut router = start(&network, &format!("driver: packet\n{PLAIN}"))?;
    // A second router's XDP program takes the frames before the first one's packet socket sees them.
    add_veth(&network.middle, "spare", &sink, "mtu 1500")?;
    let thief = start(&network, "poll: sleep\nports: { left: , spare: }")?;
    let sender = RawSocket::sender(&network.left, "wire")?;
    for frame in numbered_frames(35, |_| 100)? {
        sender.send(&frame)?;
        std::thread::sleep(Duration::from_millis(100));
    }
    router.await_message("`left` receives frames, and none reaches the router")?;
    thief.stop()?;
    ping(&network)?;
    router.await_message("`left` receives again")?;
    assert!(!router.stop()?.messages.contains("`right` receives"));
    Ok(())
}

fn a_lost_carrier_is_reported() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    let mut router = start(&network, PLAIN)?;
    run_in(&network.right, "ip link set wire down")?;
    router.await_message("`right` has lost its carrier")?;
    run_in(&network.right, "ip link set wire up")?;
    router.await_message("`right` has its carrier")?;
    ping(&network).map(drop)
}

fn queues_that_would_take_gigabytes_are_refused_with_their_cure() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    let ports = [("left", &network.left), ("right", &network.right)];
    for (port, host) in ports {
        run_in(&network.middle, &format!("ip link delete {port}"))?;
        add_veth(&network.middle, port, host, "numtxqueues 32 numrxqueues 32")?;
    }
    // 64 queues, 262,144 chunks and 128 bytes for each pair are 2 GB.
    let config = format!("memory: 512MB\n{PLAIN}");
    let refusal = start(&network, &config).err().unwrap().to_string();
    assert!(refusal.contains("has 32") && refusal.contains("`rx 4 tx 4`"), "{refusal}");
    for (port, host) in ports {
        run_in(host, "ethtool -L wire rx 4 tx 4")?;
        run_in(&network.middle, &format!("ethtool -L {port} rx 4 tx 4"))?;
    }
    start(&network, &config).map(drop)
}

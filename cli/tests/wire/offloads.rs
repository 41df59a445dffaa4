//! Merged packets on `driver: packet`, between veths that are left as the kernel makes them.

use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use anyhow::Result;
use narrows_router::Statistics;
use narrows_testbed::net::{Dumbbell, Links, Namespace};

use crate::support::{
    add_ipv6, add_veth, carry, numbered_frames, run_in, send_merged_udp, send_stream, start,
};

crate::tests![
    the_link_counts_each_tcp_segment_and_the_host_gets_them_merged,
    a_small_mss_is_kept,
    frames_wait_while_the_sockets_buffer_is_full,
    merged_udp_arrives_as_its_datagrams,
    tcp_crosses_in_a_tunnel,
    a_port_without_offloads_and_a_window_of_zero_get_single_segments,
];

const CONFIG: &str = "driver: packet\nports: { left: , right: { rate: 10gbit } }";
/// What [`send_stream`] comes to, in segments of 1448 bytes.
const STREAM_SEGMENTS: u64 = 691;

/// Sends a megabyte. Gives the link's statistics, and the packets that the receiver counted.
fn stream(network: &Dumbbell, config: &str, address: IpAddr) -> Result<(Statistics, u64)> {
    let router = start(network, config)?;
    let mut receiver = Links::of(&network.right)?;
    let before = receiver.received_packets("wire")?;
    send_stream(&network.left, &network.right, address)?;
    let link = router.stop()?.summary.ports.remove("right").unwrap();
    assert_eq!(link.unintended_loss, 0);
    Ok((link, receiver.received_packets("wire")? - before))
}

fn the_link_counts_each_tcp_segment_and_the_host_gets_them_merged() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    for address in add_ipv6(&network)? {
        let (link, received) = stream(&network, CONFIG, address)?;
        assert!(link.sent > STREAM_SEGMENTS && received < link.sent / 2, "{} {received}", link.sent);
    }
    Ok(())
}

fn frames_wait_while_the_sockets_buffer_is_full() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    run_in(&network.middle, "ip link delete right")?;
    // A frame stays charged to the router's socket while this holds it. The buffer takes about 900.
    let relay = Namespace::new()?;
    relay.silence()?;
    // Netfilter would release the charge. Without that module there is no such setting.
    let _ = relay.set_sysctl("bridge/bridge-nf-call-iptables", "0");
    add_veth(&network.middle, "right", &relay, "mtu 1500")?;
    add_veth(&relay, "onward", &network.right, "mtu 1500")?;
    for line in [
        "ip link add relay up type bridge mcast_snooping 0",
        "ip link set wire master relay",
        "ip link set onward master relay",
        "tc qdisc add dev onward root tbf rate 50mbit burst 15k limit 100m",
    ] {
        run_in(&relay, line)?;
    }
    let router = start(&network, CONFIG)?;
    let frames = numbered_frames(2000, |_| 1514)?;
    assert!(carry(&network, &frames)? == frames);
    let link = router.stop()?.summary.ports.remove("right").unwrap();
    assert_eq!((link.sent, link.unintended_loss), (2000, 0));
    // The last thousand waited about 240 ms for their turn, less the time that it took to send them.
    assert!(link.lateness_max_ms > 50.0, "{link:?}");
    Ok(())
}

fn a_small_mss_is_kept() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    run_in(&network.right, "ip route replace 198.18.0.0/24 dev wire advmss 212")?;
    // Timestamps take 12 of those bytes.
    let (link, _) = stream(&network, CONFIG, Dumbbell::RIGHT_ADDRESS.into())?;
    assert!(link.sent > 1_000_000 / 200, "{}", link.sent);
    Ok(())
}

fn merged_udp_arrives_as_its_datagrams() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    let (addresses, router) = (add_ipv6(&network)?, start(&network, CONFIG)?);
    let data = Vec::from_iter((0..30_500u32).map(|at| (at % 251) as u8));
    for (address, any) in addresses.into_iter().zip(["0.0.0.0:0", "[::]:0"]) {
        let receiver = network.right.run(|| UdpSocket::bind((address, 0)))?;
        receiver.set_read_timeout(Some(Duration::from_secs(10)))?;
        let sender = network.left.run(|| UdpSocket::bind(any))?;
        sender.connect(receiver.local_addr()?)?;
        // The second is shorter than the MTU, even while it is merged.
        for (data, segment_bytes) in [(&data[..], 1200), (&data[..1000], 100)] {
            send_merged_udp(&sender, data, segment_bytes as i32)?;
            for expected in data.chunks(segment_bytes) {
                let mut datagram = [0; 2000];
                let length = receiver.recv(&mut datagram)?;
                assert!(datagram[..length] == *expected);
            }
        }
    }
    assert!(router.stop()?.summary.ports["right"].sent >= 2 * (26 + 10));
    Ok(())
}

fn tcp_crosses_in_a_tunnel() -> Result<()> {
    for checksums in ["udpcsum", "noudpcsum"] {
        let network = Dumbbell::new(1500)?;
        for (host, own, other) in [(&network.left, 1, 2), (&network.right, 2, 1)] {
            let tunnel = format!("vxlan id 1 dev wire dstport 4789 remote 198.18.0.{other} {checksums}");
            run_in(host, &format!("ip link add tunnel up type {tunnel}"))?;
            run_in(host, &format!("ip address add 198.19.0.{own}/24 dev tunnel"))?;
        }
        let (link, _) = stream(&network, CONFIG, "198.19.0.2".parse()?)?;
        assert!(link.sent > STREAM_SEGMENTS, "{}", link.sent);
    }
    Ok(())
}

fn a_port_without_offloads_and_a_window_of_zero_get_single_segments() -> Result<()> {
    for (setting, offloads) in [("", "tx off"), ("merge_within: 0s", "tx on")] {
        let network = Dumbbell::new(1500)?;
        run_in(&network.middle, &format!("ethtool -K right {offloads}"))?;
        let (link, received) =
            stream(&network, &format!("{setting}\n{CONFIG}"), Dumbbell::RIGHT_ADDRESS.into())?;
        assert!(link.sent > STREAM_SEGMENTS && received == link.sent, "{} {received}", link.sent);
    }
    Ok(())
}

//! What crosses the bridge, and what is counted.

use std::net::UdpSocket;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use etherparse::{IpEcn, Ipv4Header};
use narrows_bench::{RouterProcess, udp_frame};
use narrows_testbed::net::{Dumbbell, Links, RawSocket};
use nix::sys::signal::Signal;

use crate::support::{NARROWS, PLAIN, add_ipv6, carry, numbered_frames, run_in, send_stream, start};

crate::tests![
    tcp_and_udp_cross_on_both_ip_versions_with_offloads_untouched,
    frames_cross_whole_and_in_order_in_every_mode,
    each_direction_has_its_own_rate_and_delay,
    marks_reach_the_receiver_and_the_samples_add_up,
    a_dead_link_is_counted_as_unintended_loss,
    a_full_receive_ring_is_counted_as_unintended_loss,
];

fn tcp_and_udp_cross_on_both_ip_versions_with_offloads_untouched() -> Result<()> {
    [1500, 9000].into_iter().try_for_each(tcp_and_udp_cross)
}

fn tcp_and_udp_cross(mtu: u32) -> Result<()> {
    let network = Dumbbell::new(mtu)?;
    let _router = start(&network, "ports: { left: { delay: 1ms }, right: { rate: 200mbit, aqm: vrc } }")?;
    let addresses = add_ipv6(&network)?;
    for host in [&network.left, &network.right] {
        assert!(run_in(host, "ethtool -k wire")?.contains("tx-checksumming: on"));
    }
    let patience = Duration::from_secs(10);
    let (data, mut received) = ([7; 10_000], [0; 10_000]);
    for address in addresses {
        let client_address = send_stream(&network.left, &network.right, address)?;
        let receiver = network.right.run(|| UdpSocket::bind((address, 0)))?;
        let sender = network.left.run(|| UdpSocket::bind((client_address, 0)))?;
        receiver.set_read_timeout(Some(patience))?;
        // The second is sent in fragments.
        for length in [333, 10_000] {
            sender.send_to(&data[..length], receiver.local_addr()?)?;
            assert_eq!(receiver.recv(&mut received)?, length);
        }
    }
    Ok(())
}

fn frames_cross_whole_and_in_order_in_every_mode() -> Result<()> {
    let mut cases = vec![
        ("poll: spin", 1500, "native"),
        ("poll: sleep", 3000, "native"),
        ("xdp: generic", 1500, "generic"),
        ("busy_poll: true", 1500, "native"),
        ("poll: spin", 4000, "native"),
        ("poll: spin", 9000, "native"),
        ("xdp: generic", 9000, "generic"),
        ("driver: packet", 9000, ""),
        ("driver: packet\npoll: sleep", 1500, ""),
    ];
    if std::thread::available_parallelism()?.get() > 1 {
        cases.push(("poll: sleep\ncores: [0, 1]", 1500, "native"));
    }
    for (setting, mtu, mode) in cases {
        // The burst must fit the fill ring.
        let (network, count) = (Dumbbell::new(mtu)?, if mtu > 3000 { 600 } else { 1500 });
        let router = start(
            &network,
            &format!("{setting}\nports: {{ left: , right: {{ rate: 500mbit, delay: 2ms }} }}"),
        )?;
        let mut frames = numbered_frames(count, |number| 60 + number * 37 % u64::from(mtu - 45))?;
        // A corrupt one, and one of the largest size.
        frames[7][50] ^= 1;
        frames[8] = udp_frame(mtu as usize + 14, 8)?;
        assert!(carry(&network, &frames)? == frames, "{setting}");
        let ended = router.stop()?;
        let right = &ended.summary.ports["right"];
        assert_eq!((right.arrived, right.sent, right.held, right.unintended_loss), (count, count, 0, 0));
        assert!(
            ended.messages.contains(&if mode.is_empty() {
                "left: packet socket".to_owned()
            } else {
                format!("left: {mode} XDP, copy mode")
            }),
            "{}",
            ended.messages
        );
    }
    Ok(())
}

fn each_direction_has_its_own_rate_and_delay() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    let _router = start(
        &network,
        "ports: { left: { rate: 1mbit, delay: 300ms }, right: { rate: 2mbit, delay: 100ms } }",
    )?;
    // Twenty frames of 1250 bytes take 200 ms at 1 Mbit/s.
    for (from, to, first_ms, last_ms) in
        [(&network.left, &network.right, 105, 200), (&network.right, &network.left, 310, 500)]
    {
        let listener = RawSocket::listener(to, Dumbbell::HOST_INTERFACE, Duration::from_secs(2))?;
        let (sender, frames) =
            (RawSocket::sender(from, Dumbbell::HOST_INTERFACE)?, numbered_frames(20, |_| 1250)?);
        let began = std::time::SystemTime::now();
        frames.iter().try_for_each(|frame| sender.send(frame))?;
        let arrival_ms =
            |_| Ok(listener.receive(&mut [0; 2048])?.unwrap().1.duration_since(began)?.as_millis());
        let times_ms = (0..20).map(arrival_ms).collect::<Result<Vec<_>>>()?;
        // A pause of the machine can make a frame late, but never early.
        assert!((first_ms..first_ms + 90).contains(&times_ms[0]), "{times_ms:?}");
        assert!((last_ms..last_ms + 90).contains(&times_ms[19]), "{times_ms:?}");
    }
    Ok(())
}

fn marks_reach_the_receiver_and_the_samples_add_up() -> Result<()> {
    let (network, folder) = (Dumbbell::new(1500)?, tempfile::tempdir()?);
    let samples = folder.path().join("samples.csv");
    let aqm = "{ kind: ered, min: 5p, xi: 5 }";
    let config =
        format!("ports: {{ left: , right: {{ rate: 8mbit, packet: 1000B, buffer: 200p, aqm: {aqm} }} }}");
    let router = RouterProcess::start(
        Path::new(NARROWS),
        &network.middle,
        &config,
        &["--samples", samples.to_str().unwrap()],
    )?;
    let received = carry(&network, &numbered_frames(400, |_| 1000)?)?;
    let right = router.stop()?.summary.ports.remove("right").unwrap();

    let headers: Vec<_> =
        received.iter().map(|frame| Ipv4Header::from_slice(&frame[14..]).unwrap().0).collect();
    assert!(headers.iter().all(|header| header.header_checksum == header.calc_header_checksum()));
    let marked = headers.iter().filter(|header| header.ecn == IpEcn::CongestionExperienced).count() as u64;
    assert!(marked > 0 && right.dropped.overflow > 0, "{right:?}");
    assert_eq!(
        (right.marked, right.sent, right.sent + right.dropped.total()),
        (marked, received.len() as u64, 400)
    );

    let text = std::fs::read_to_string(samples)?;
    let rows: Vec<Vec<_>> = text.lines().map(|line| line.split(',').collect()).collect();
    let column = |name| {
        let index = rows[0].iter().position(|title| *title == name).unwrap();
        rows.iter().filter(|row| row[1] == "right").map(move |row| row[index].parse::<f64>().unwrap())
    };
    for (name, total) in [
        ("arrived", 400),
        ("sent", right.sent),
        ("marked", marked),
        ("dropped_overflow", right.dropped.overflow),
    ] {
        assert_eq!(column(name).sum::<f64>(), total as f64, "{name}");
    }
    assert!(column("queue_packets").any(|packets| packets > 100.0));
    assert!(
        column("virtual_queue_packets").any(|packets| packets > 5.0)
            && column("probability").any(|p| p > 0.0)
    );
    assert!(
        column("departure_mbit_s").any(|rate| rate > 7.99)
            && column("departure_mbit_s").all(|rate| rate < 8.01)
    );
    Ok(())
}

fn a_dead_link_is_counted_as_unintended_loss() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    let router = start(&network, PLAIN)?;
    run_in(&network.right, "ip link set wire down")?;
    let sender = RawSocket::sender(&network.left, Dumbbell::HOST_INTERFACE)?;
    numbered_frames(100, |_| 100)?.iter().try_for_each(|frame| sender.send(frame))?;
    std::thread::sleep(Duration::from_millis(300));
    let ended = router.stop()?;
    let right = &ended.summary.ports["right"];
    assert_eq!((right.arrived, right.sent, right.unintended_loss), (0, 0, 100));
    assert!(ended.messages.contains("warning: 100 packets for `right` were lost unasked"));
    Ok(())
}

fn a_full_receive_ring_is_counted_as_unintended_loss() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    let mut router = start(&network, PLAIN)?;
    router.signal(Signal::SIGSTOP)?;
    std::thread::sleep(Duration::from_millis(200));
    assert!(carry(&network, &numbered_frames(10_000, |_| 60)?)?.is_empty());
    router.signal(Signal::SIGCONT)?;
    std::thread::sleep(Duration::from_millis(500));
    let right = router.stop()?.summary.ports.remove("right").unwrap();
    let delivered = Links::of(&network.right)?.received_packets(Dumbbell::HOST_INTERFACE)?;
    assert!(delivered > 0 && right.unintended_loss > 0);
    assert_eq!((right.sent, right.sent + right.unintended_loss), (delivered, 10_000));
    Ok(())
}

//! What crosses the bridge, and what is counted.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use etherparse::{IpEcn, Ipv4Header};
use narrows_bench::{RouterProcess, udp_frame};
use narrows_testbed::net::{Dumbbell, Links, RawSocket};
use nix::sys::signal::Signal;

use crate::support::{NARROWS, PLAIN, carry, ping, run_in, start};

crate::tests![
    tcp_and_udp_cross_on_both_ip_versions_with_offloads_untouched,
    frames_cross_whole_and_in_order_in_every_mode,
    each_direction_has_its_own_rate_and_delay,
    marks_reach_the_receiver_and_the_samples_add_up,
    a_dead_link_is_counted_as_unintended_loss,
    a_full_receive_ring_is_counted_as_unintended_loss,
    a_queue_added_later_is_counted_and_not_passed_by,
];

fn numbered_frames(count: u64, frame_bytes: impl Fn(u64) -> u64) -> Result<Vec<Vec<u8>>> {
    (0..count).map(|number| udp_frame(frame_bytes(number) as usize, number)).collect()
}

fn tcp_and_udp_cross_on_both_ip_versions_with_offloads_untouched() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    let _router = start(&network, "ports: { left: { delay: 1ms }, right: { rate: 200mbit, aqm: vrc } }")?;
    let right_v6: IpAddr = "2001:db8::2".parse()?;
    for (host, address) in [(&network.left, "2001:db8::1".parse()?), (&network.right, right_v6)] {
        host.set_sysctl("ipv6/conf/all/disable_ipv6", "0")?;
        Links::of(host)?.add_address(Dumbbell::HOST_INTERFACE, address, 64)?;
        assert!(run_in(host, "ethtool -k wire")?.contains("tx-checksumming: on"));
    }
    let patience = Duration::from_secs(10);
    let data: Vec<_> = (0..1_000_001u32).map(|index| (index % 251) as u8).collect();
    for address in [Dumbbell::RIGHT_ADDRESS.into(), right_v6] {
        let listener = network.right.run(|| TcpListener::bind((address, 0)))?;
        let mut client =
            network.left.run(|| TcpStream::connect_timeout(&listener.local_addr()?, patience))?;
        let (mut server, client_address) = listener.accept()?;
        server.set_read_timeout(Some(patience))?;
        client.set_write_timeout(Some(patience))?;
        let mut received = vec![0; data.len()];
        std::thread::scope(|scope| {
            scope.spawn(|| client.write_all(&data));
            server.read_exact(&mut received)
        })?;
        assert!(received == data);

        let receiver = network.right.run(|| UdpSocket::bind((address, 0)))?;
        let sender = network.left.run(|| UdpSocket::bind((client_address.ip(), 0)))?;
        receiver.set_read_timeout(Some(patience))?;
        // The second is sent in fragments.
        for length in [333, 4000] {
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
        ("driver: packet\npoll: sleep", 1500, ""),
    ];
    if std::thread::available_parallelism()?.get() > 1 {
        cases.push(("poll: sleep\ncores: [0, 1]", 1500, "native"));
    }
    for (setting, mtu, mode) in cases {
        let network = Dumbbell::new(mtu)?;
        let router = start(
            &network,
            &format!("{setting}\nports: {{ left: , right: {{ rate: 500mbit, delay: 2ms }} }}"),
        )?;
        let mut frames = numbered_frames(1500, |number| 60 + number * 37 % u64::from(mtu - 45))?;
        // A corrupt one, and one of the largest size.
        frames[7][50] ^= 1;
        frames[8] = udp_frame(mtu as usize + 14, 8)?;
        assert!(carry(&network, &frames)? == frames, "{setting}");
        let ended = router.stop()?;
        let right = &ended.summary.ports["right"];
        assert_eq!((right.arrived, right.sent, right.held, right.unintended_loss), (1500, 1500, 0, 0));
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

fn a_queue_added_later_is_counted_and_not_passed_by() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    run_in(&network.middle, "ip link delete left")?;
    let holder = format!(
        "/proc/{}/fd/{}",
        std::process::id(),
        std::os::fd::AsRawFd::as_raw_fd(&std::os::fd::AsFd::as_fd(&network.left))
    );
    let queues = "numtxqueues 4 numrxqueues 4";
    run_in(
        &network.middle,
        &format!("ip link add left up {queues} type veth peer wire {queues} netns {holder}"),
    )?;
    run_in(&network.left, "ip link set wire up")?;
    run_in(&network.left, "ip address add 198.18.0.1/24 dev wire")?;
    let refusal = start(&network, PLAIN).err().unwrap().to_string();
    assert!(
        refusal.contains("has 4 receive queues") && refusal.contains("`ethtool -L left rx 1 tx 1`"),
        "{refusal}"
    );

    // The cure, and then the one that the kernel's refusal leads to.
    run_in(&network.middle, "ethtool -L left rx 1 tx 1")?;
    let refusal = start(&network, PLAIN).err().unwrap().to_string();
    assert!(refusal.contains("`ethtool -L PEER tx 1`"), "{refusal}");
    run_in(&network.left, "ethtool -L wire tx 1")?;
    let router = start(&network, PLAIN)?;

    run_in(&network.middle, "ethtool -L left rx 4")?;
    run_in(&network.left, "ethtool -L wire tx 4")?;
    let mut frames = numbered_frames(200, |_| 60)?;
    frames.iter_mut().zip(0..).for_each(|(frame, source_port)| frame[35] = source_port);
    let received = carry(&network, &frames)?.len() as u64;
    let right = router.stop()?.summary.ports.remove("right").unwrap();
    assert!(received < 200);
    assert_eq!((right.sent, right.unintended_loss), (received, 200 - received));
    assert!(ping(&network).is_err(), "something forwards without the router");
    Ok(())
}

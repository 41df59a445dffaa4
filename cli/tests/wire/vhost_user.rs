//! vhost-user ports, with guests that behave.

use std::fs;
use std::net::UdpSocket;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::time::Duration;

use anyhow::Result;
use etherparse::PacketBuilder;
use narrows_bench::{Delivery, GuestSettings, Layout, RouterProcess, VirtioGuest};
use narrows_testbed::net::{Dumbbell, Namespace, Process};

use crate::support::{NOBODY, Workshop, eventually, numbered_frames, run_in, send_merged_udp, start_in};

crate::tests![
    frames_cross_whole_and_in_order_in_every_layout,
    each_flow_keeps_to_one_of_several_queues,
    the_link_sees_segments_and_each_guest_gets_what_it_takes,
    a_guest_pairs_with_an_interface_on_either_driver,
    an_ordinary_users_router_restarts_under_running_guests,
    unequal_mtus_are_named_at_the_start,
    a_socket_is_its_owners_unless_a_group_is_named,
];

pub const PLAIN_HEADER: [u8; 10] = [0; 10];
pub const TWO_GUESTS: &str = "ports: { a: { vhost_user: a.sock }, b: { vhost_user: b.sock } }";
const GUEST_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const HOST_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];

pub fn start(config: &str, flags: &str) -> Result<RouterProcess> {
    start_in(&Namespace::new()?, config, flags)
}

pub fn boot(router: &RouterProcess, port: &str, settings: GuestSettings) -> Result<VirtioGuest> {
    VirtioGuest::boot(&router.folder().join(format!("{port}.sock")), settings)
}

fn collect(guest: &mut VirtioGuest, is_all: impl Fn(&[Delivery]) -> bool) -> Result<Vec<Delivery>> {
    let mut deliveries = Vec::new();
    eventually("the packets came", || {
        deliveries.extend(guest.receive()?);
        Ok(is_all(&deliveries))
    })?;
    Ok(deliveries)
}

/// Checks that frames cross as they are. They go in bursts that the receiver's buffers hold.
pub fn assert_carried(from: &mut VirtioGuest, to: &mut VirtioGuest, frames: &[Vec<u8>]) -> Result<()> {
    for burst in frames.chunks(40) {
        burst.iter().try_for_each(|frame| from.send(0, PLAIN_HEADER, frame))?;
        let deliveries = collect(to, |all| all.len() >= burst.len())?;
        assert!(deliveries.iter().map(|delivery| &delivery.bytes).eq(burst));
        assert!(deliveries.iter().all(|delivery| delivery.header == PLAIN_HEADER));
    }
    Ok(())
}

fn frames_cross_whole_and_in_order_in_every_layout() -> Result<()> {
    for (setting, mtu, layout, buffer_bytes, has_mergeable_buffers) in [
        ("poll: spin", 1500, Layout::Single, 1526, false),
        ("poll: sleep", 1500, Layout::Chained, 300, true),
        ("poll: sleep", 9000, Layout::Indirect, 9026, false),
        ("poll: spin", 9000, Layout::Indirect, 1536, true),
        ("poll: sleep\ncores: [0, 0]", 1500, Layout::Single, 1000, true),
    ] {
        let ports = TWO_GUESTS.replace(".sock", &format!(".sock, mtu: {mtu}, rate: 1gbit, delay: 1ms"));
        let router = start(&format!("{setting}\n{ports}"), "")?;
        let settings = GuestSettings { layout, buffer_bytes, has_mergeable_buffers, ..Default::default() };
        let (mut a, mut b) = (boot(&router, "a", settings)?, boot(&router, "b", settings)?);
        // More than the guests have slots. The first is the longest that the MTU allows.
        let frames = numbered_frames(320, |number| mtu + 14 - number * 37 % (mtu - 45))?;
        b.was_interrupted();
        assert_carried(&mut a, &mut b, &frames)?;
        assert!(b.was_interrupted());
        assert_carried(&mut b, &mut a, &frames[..40])?;
        let ports = router.stop()?.summary.ports;
        assert_eq!(
            (ports["b"].sent, ports["a"].sent, ports["b"].unintended_loss),
            (320, 40, 0),
            "{settings:?}"
        );
    }
    Ok(())
}

fn udp(source_port: u16, payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    let ip = PacketBuilder::ethernet2(GUEST_MAC, HOST_MAC).ipv4(
        Dumbbell::LEFT_ADDRESS.octets(),
        Dumbbell::RIGHT_ADDRESS.octets(),
        64,
    );
    ip.udp(source_port, 9000).write(&mut frame, payload).unwrap();
    frame
}

fn each_flow_keeps_to_one_of_several_queues() -> Result<()> {
    let router = start(&format!("poll: sleep\n{TWO_GUESTS}"), "")?;
    let [mut a, mut b] = [("a", 4), ("b", 3)].map(|(port, queue_pairs)| {
        boot(&router, port, GuestSettings { queue_pairs, ..Default::default() }).unwrap()
    });
    for number in 0..5 {
        (0..40)
            .try_for_each(|flow| a.send(usize::from(flow % 4), PLAIN_HEADER, &udp(flow, &[number; 20])))?;
    }
    let deliveries = collect(&mut b, |all| all.len() == 200)?;
    for flow in 0..40 {
        let own = Vec::from_iter(deliveries.iter().filter(|delivery| delivery.bytes[35] == flow));
        assert!(own.iter().map(|delivery| delivery.bytes[42]).eq(0..5));
        assert!(own.iter().all(|delivery| delivery.queue == own[0].queue));
    }
    assert!((0..3).all(|queue| deliveries.iter().any(|delivery| delivery.queue == queue)));
    Ok(())
}

/// Virtio 1.2, section 5.1.6: a checksum is needed, and it is UDP in segments of 1000 bytes.
const MERGED_UDP: [u8; 10] = [1, 5, 42, 0, 0xe8, 3, 34, 0, 6, 0];

fn forty_datagrams() -> Vec<u8> {
    Vec::from_iter((0..40_000u32).map(|at| (at % 251) as u8))
}

fn payload(deliveries: &[Delivery]) -> Vec<u8> {
    deliveries.iter().flat_map(|delivery| &delivery.bytes[42..]).copied().collect()
}

fn the_link_sees_segments_and_each_guest_gets_what_it_takes() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let capture = folder.path().join("capture.pcapng").display().to_string();
    let config = TWO_GUESTS.replace("b.sock", "b.sock, rate: 10gbit");
    let mut router = start(&config, &format!("--capture {capture} --snaplen 2000B"))?;
    let offloading = GuestSettings { has_offloads: true, ..Default::default() };
    let (mut a, data) = (boot(&router, "a", offloading)?, forty_datagrams());

    let mut b = boot(&router, "b", offloading)?;
    a.send(0, MERGED_UDP, &udp(9, &data))?;
    let merged = collect(&mut b, |all| payload(all) == data)?;
    assert!(merged.len() <= 2 && merged.iter().any(|delivery| delivery.header == MERGED_UDP));
    drop(b);
    router.await_message("`b` has lost its guest")?;

    let mut b = boot(&router, "b", GuestSettings::default())?;
    a.send(0, MERGED_UDP, &udp(9, &data))?;
    let singles = collect(&mut b, |all| all.len() == 40)?;
    // All but the IP header's identification and checksum.
    for (delivery, payload) in singles.iter().zip(data.chunks(1000)) {
        assert!(delivery.header == PLAIN_HEADER && delivery.bytes[26..] == udp(9, payload)[26..]);
    }

    assert_eq!(router.stop()?.summary.ports["b"].sent, 80);
    let dump = run_in(&Namespace::new()?, &format!("tcpdump -Z root -n -vv -r {capture}"))?;
    assert_eq!(dump.matches("[udp sum ok] UDP, length 1000").count(), 80, "{dump}");
    Ok(())
}

fn a_guest_pairs_with_an_interface_on_either_driver() -> Result<()> {
    for driver in ["xdp", "packet"] {
        let network = Dumbbell::new(1500)?;
        run_in(&network.right, "ip link set wire address 02:00:00:00:00:02")?;
        run_in(&network.right, "ip neighbour add 198.18.0.1 lladdr 02:00:00:00:00:01 dev wire")?;
        let config = format!("ports: {{ a: {{ vhost_user: a.sock }}, right: {{ driver: {driver} }} }}");
        let router = start_in(&network.middle, &config, "")?;
        let mut guest = boot(&router, "a", GuestSettings { has_offloads: true, ..Default::default() })?;
        let host = network.right.run(|| UdpSocket::bind((Dumbbell::RIGHT_ADDRESS, 9000)))?;
        host.set_read_timeout(Some(Duration::from_secs(10)))?;
        socket2::SockRef::from(&host).set_recv_buffer_size(1 << 20)?;

        let (data, mut datagram) = (forty_datagrams(), [0; 2000]);
        guest.send(0, MERGED_UDP, &udp(9, &data))?;
        for expected in data.chunks(1000) {
            let length = host.recv(&mut datagram)?;
            assert!(datagram[..length] == *expected, "{driver}");
        }
        host.connect((Dumbbell::LEFT_ADDRESS, 9))?;
        send_merged_udp(&host, &data, 1000)?;
        collect(&mut guest, |all| payload(all) == data)?;
        let ports = router.stop()?.summary.ports;
        assert_eq!((ports["a"].sent, ports["right"].sent), (40, 40), "{driver}");
    }
    Ok(())
}

fn an_ordinary_users_router_restarts_under_running_guests() -> Result<()> {
    let shop = Workshop::new()?;
    fs::write(shop.path("router.yaml"), format!("poll: sleep\n{TWO_GUESTS}"))?;
    let sockets = ["a.sock", "b.sock"].map(|name| shop.path(name));
    let run = || {
        let mut command = shop.narrows();
        command.args(["run", "router.yaml", "--duration", "60s"]).uid(NOBODY).gid(NOBODY);
        let router = Process::spawn(command.stdout(Stdio::null()).stderr(Stdio::null()))?;
        eventually("it listened", || Ok(sockets.iter().all(|socket| UnixStream::connect(socket).is_ok())))?;
        anyhow::Ok(router)
    };
    let router = run()?;
    let [mut a, mut b] =
        sockets.each_ref().map(|socket| VirtioGuest::boot(socket, Default::default()).unwrap());
    let frames = numbered_frames(30, |_| 100)?;
    assert_carried(&mut a, &mut b, &frames[..10])?;

    // It is killed, and leaves its sockets. What is sent meanwhile crosses later, and nothing crosses twice.
    drop(router);
    a.send(0, PLAIN_HEADER, &frames[10])?;
    let _router = run()?;
    b.connect(&sockets[1])?;
    a.connect(&sockets[0])?;
    assert!(collect(&mut b, |all| !all.is_empty())?.iter().map(|delivery| &delivery.bytes).eq([&frames[10]]));
    assert_carried(&mut a, &mut b, &frames[11..])
}

fn unequal_mtus_are_named_at_the_start() -> Result<()> {
    let messages = start(&TWO_GUESTS.replace("b.sock", "b.sock, mtu: 9000"), "")?.stop()?.messages;
    assert!(messages.contains("MTUs differ (1500 and 9000)"), "{messages}");
    Ok(())
}

fn a_socket_is_its_owners_unless_a_group_is_named() -> Result<()> {
    let router = start(&TWO_GUESTS.replace("b.sock", &format!("b.sock, socket_group: {NOBODY}")), "")?;
    let access =
        |name| fs::metadata(router.folder().join(name)).map(|file| (file.mode() & 0o777, file.gid()));
    assert_eq!([access("a.sock")?, access("b.sock")?], [(0o600, 0), (0o660, NOBODY)]);

    let taken = router.folder().join("a.sock").display().to_string();
    for (setting, expected) in [
        (taken.as_str(), "another program listens there"),
        ("router.yaml", "it exists, and is not a socket"),
        ("nowhere/a.sock", "there is no such folder"),
        ("a.sock, socket_group: no-such-group", "there is no such group"),
    ] {
        let refusal = start(&TWO_GUESTS.replace("a.sock", setting), "").err().unwrap().to_string();
        assert!(refusal.contains(expected) && refusal.contains("for `a`"), "{refusal}");
    }
    Ok(())
}

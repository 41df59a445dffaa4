//! `mode: route`, between three hosts.

use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use anyhow::Result;
use etherparse::Ipv4Header;
use narrows_bench::{RouterProcess, udp_frame};
use narrows_testbed::net::{Namespace, RawSocket};

use crate::support::{add_veth, eventually, iperf_server, port_status, run_in, send_stream, start_in};

crate::tests![
    the_usual_tools_work_through_three_ports_on_both_ip_versions,
    only_what_a_router_may_forward_is_forwarded_and_rewritten,
    what_the_kernel_forwards_is_counted,
    merged_segments_are_cut_to_a_ports_mtu_and_obey_a_routes,
    a_route_changed_under_load_takes_effect,
    a_neighbour_that_changes_its_mac_in_silence_is_found_again,
];

const PORTS: [&str; 3] = ["a", "b", "c"];
const PLAIN: &str = "mode: route\nports: { a: , b: , c: }";

/// Host `n` is at 198.18.n.2 and 2001:db8:n::2, with the router at .1 and ::1. Host 3's link has an MTU of 1400.
struct Star {
    router: Namespace,
    hosts: [Namespace; 3],
}

impl Star {
    fn new() -> Result<Self> {
        let star = Self {
            router: Namespace::new()?,
            hosts: [Namespace::new()?, Namespace::new()?, Namespace::new()?],
        };
        for namespace in star.hosts.iter().chain([&star.router]) {
            run_in(
                namespace,
                "sysctl -w net.ipv6.conf.default.accept_dad=0 net.ipv4.icmp_ratelimit=0 net.ipv6.icmp.ratelimit=0",
            )?;
            run_in(namespace, "ip link set lo up")?;
        }
        run_in(&star.router, "sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1")?;
        for ((host, port), number) in star.hosts.iter().zip(PORTS).zip(1..) {
            add_veth(&star.router, port, host, if number == 3 { "mtu 1400" } else { "mtu 1500" })?;
            run_in(&star.router, &format!("ip link set dev {port} address 2:0:0:0:{number}:1"))?;
            run_in(host, &format!("ip link set wire address 2:0:0:0:{number}:2"))?;
            for (prefix, bits) in [(format!("198.18.{number}."), 24), (format!("2001:db8:{number}::"), 64)] {
                run_in(&star.router, &format!("ip address add {prefix}1/{bits} dev {port}"))?;
                run_in(host, &format!("ip address add {prefix}2/{bits} dev wire"))?;
                run_in(host, &format!("ip route add default via {prefix}1"))?;
            }
        }
        Ok(star)
    }

    fn start(&self, config: &str) -> Result<RouterProcess> {
        start_in(&self.router, config, "--control socket")
    }

    /// What a command on the first host prints, whether or not it succeeds.
    fn attempt(&self, line: &str) -> String {
        run_in(&self.hosts[0], line).unwrap_or_else(|error| error.to_string())
    }
}

fn the_usual_tools_work_through_three_ports_on_both_ip_versions() -> Result<()> {
    let star = Star::new()?;
    let router = star.start("mode: route\nports: { a: , b: { rate: 20mbit, delay: 40ms, buffer: 50p }, c: { rate: 50mbit, buffer: 50p } }")?;
    let _server = iperf_server(&star.hosts[2])?;
    for (network, host_bits, unreachable) in
        [("198.18.", ".", "Net Unreachable"), ("2001:db8:", "::", "No route")]
    {
        let address = |link: u8, host: u8| format!("{network}{link}{host_bits}{host}");
        // Before other errors use up the kernel's allowance for this one.
        assert!(star.attempt(&format!("ping -c 1 -W 2 {}", address(9, 2))).contains(unreachable));
        // The first has the kernel find the neighbours. From then on, packets take the link's delay.
        run_in(&star.hosts[0], &format!("ping -c 1 -W 5 {}", address(2, 2)))?;
        let ping = star.attempt(&format!("ping -c 1 {}", address(2, 2)));
        let time_ms: f64 = ping.split("time=").nth(1).unwrap().split(' ').next().unwrap().parse()?;
        assert!(ping.contains("ttl=63") && time_ms >= 40.0, "{ping}");

        let trace = star.attempt(&format!("traceroute -n -q 1 -N 1 -m 3 {}", address(2, 2)));
        let hops: Vec<_> = trace.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
        assert_eq!(hops, [address(1, 1), address(2, 2)], "{trace}");

        star.attempt(&format!("ping -c 1 -W 2 -M do -s 1420 {}", address(3, 2)));
        assert!(run_in(&star.hosts[0], &format!("ip route get {}", address(3, 2)))?.contains("mtu 1400"));

        let report = run_in(&star.hosts[0], &format!("iperf3 -c {} -t 1 -C cubic -J", address(3, 2)))?;
        let mbit_s =
            serde_json::from_str::<serde_json::Value>(&report)?["end"]["sum_received"]["bits_per_second"]
                .as_f64();
        assert!(mbit_s.is_some_and(|bits| (25e6..50e6).contains(&bits)), "{report}");
        // As SSH to the router would.
        send_stream(&star.hosts[0], &star.router, address(3, 1).parse()?)?;
    }
    let ports = router.stop()?.summary.ports;
    assert!(ports["c"].sent > 4000 && ports["c"].bypassed.unwrap().too_big == 2, "{ports:?}");
    assert!(ports.values().all(|port| port.unintended_loss == 0), "{ports:?}");
    Ok(())
}

fn only_what_a_router_may_forward_is_forwarded_and_rewritten() -> Result<()> {
    let star = Star::new()?;
    run_in(&star.router, "ip neighbour add 198.18.2.2 lladdr 2:0:0:0:2:2 dev b")?;
    run_in(&star.router, "ip route add default via 198.18.2.2")?;
    run_in(&star.router, "ip route add blackhole 198.19.9.0/24")?;
    let router = star.start(PLAIN)?;
    let frame = |edit: &dyn Fn(&mut Ipv4Header)| {
        let mut frame = udp_frame(100, 0).unwrap();
        let mut header = Ipv4Header::from_slice(&frame[14..]).unwrap().0;
        edit(&mut header);
        header.header_checksum = header.calc_header_checksum();
        frame[..6].copy_from_slice(&[2, 0, 0, 0, 1, 1]);
        frame[14..34].copy_from_slice(&header.to_bytes());
        frame
    };
    let flipped = |byte: usize| {
        frame(&|_| {}).iter().enumerate().map(|(at, value)| value ^ (u8::from(at == byte) << 2)).collect()
    };
    let refused: Vec<Vec<u8>> = vec![
        frame(&|header| header.time_to_live = 1),
        frame(&|header| header.time_to_live = 0),
        frame(&|header| header.source = [127, 0, 0, 1]),
        frame(&|header| header.source = [0, 0, 0, 0]),
        frame(&|header| header.source = [224, 0, 0, 1]),
        frame(&|header| header.destination = [239, 1, 1, 1]),
        frame(&|header| header.destination = [255; 4]),
        frame(&|header| header.destination = [198, 19, 9, 9]),
        frame(&|header| header.total_len = 1000),
        // Another machine's MAC, and a wrong checksum.
        flipped(5),
        flipped(24),
    ];
    // These walk the checksum through its carry.
    let sent = |ttl: u8| {
        (0..=255).map(move |high| {
            frame(&|header| (header.identification, header.time_to_live) = (high << 8 | 0xac, ttl))
        })
    };
    let listener = RawSocket::listener(&star.hosts[1], "wire", Duration::from_millis(300))?;
    let sender = RawSocket::sender(&star.hosts[0], "wire")?;
    refused.into_iter().chain(sent(2)).try_for_each(|frame| sender.send(&frame))?;

    let (mut received, mut buffer) = (Vec::new(), [0; 2048]);
    while let Some((length, _)) = listener.receive(&mut buffer)? {
        received.extend((buffer[12..14] == [8, 0] && buffer[23] == 17).then(|| buffer[..length].to_vec()));
    }
    let expected: Vec<_> =
        sent(1).map(|frame| [&[2, 0, 0, 0, 2, 2, 2, 0, 0, 0, 2, 1], &frame[12..]].concat()).collect();
    assert!(received == expected, "{} came", received.len());
    assert_eq!(router.stop()?.summary.ports["b"].arrived, 256);
    Ok(())
}

fn what_the_kernel_forwards_is_counted() -> Result<()> {
    let star = Star::new()?;
    let router = star.start(PLAIN)?;
    // The first of each pair meets an unknown neighbour; the router knows the sender from its ARP.
    for options in ["-c 2 -i 0.2", "-c 1 -R", "-c 1 -M dont -s 1450"] {
        run_in(&star.hosts[0], &format!("ping -W 2 {options} 198.18.3.2"))?;
    }
    let port = port_status(&router, "c")?.statistics;
    let bypassed = port.bypassed.unwrap();
    assert_eq!((port.sent, bypassed.unresolved, bypassed.options, bypassed.too_big), (1, 1, 1, 1));
    Ok(())
}

fn merged_segments_are_cut_to_a_ports_mtu_and_obey_a_routes() -> Result<()> {
    let star = Star::new()?;
    let router = star.start(&format!("xdp: generic\n{PLAIN}"))?;
    send_stream(&star.hosts[0], &star.hosts[2], "198.18.3.2".parse()?)?;
    // A megabyte is 742 segments of 1348 bytes.
    assert!(port_status(&router, "c")?.statistics.sent > 700);
    run_in(&star.router, "ip route add 198.18.2.2 dev b mtu lock 1300")?;
    send_stream(&star.hosts[0], &star.hosts[1], "198.18.2.2".parse()?)?;
    assert!(run_in(&star.hosts[0], "ip route get 198.18.2.2")?.contains("mtu 1300"));
    assert!(port_status(&router, "b")?.statistics.bypassed.unwrap().too_big > 0);
    Ok(())
}

fn a_route_changed_under_load_takes_effect() -> Result<()> {
    for (target, gateways) in
        [("198.19.0.1", ["198.18.2.2", "198.18.3.2"]), ("2001:db8:9::1", ["2001:db8:2::2", "2001:db8:3::2"])]
    {
        let (star, address) = (Star::new()?, (target.parse::<IpAddr>()?, 9000));
        // Each link has its own worker, so frames change hands.
        let router = star.start(&format!("poll: sleep\ncores: {}\n{PLAIN}", crate::queues::cores(3)))?;
        let mut receivers = Vec::new();
        for (host, gateway) in star.hosts[1..].iter().zip(gateways) {
            run_in(host, &format!("ip address add {target} dev lo"))?;
            run_in(&star.hosts[0], &format!("ping -c 1 -W 5 {gateway}"))?;
            receivers.push(host.run(|| UdpSocket::bind(address))?);
        }
        run_in(&star.router, &format!("ip route add {target} via {}", gateways[0]))?;
        let sender = star.hosts[0].run(|| UdpSocket::bind("[::]:0"))?;
        let [before, after] = std::thread::scope(|scope| -> Result<_> {
            let listen = |socket: &UdpSocket| {
                socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
                nix::sys::socket::setsockopt(socket, nix::sys::socket::sockopt::RcvBufForce, &(8 << 20))
                    .unwrap();
                let mut number = [0; 4];
                std::iter::from_fn(|| socket.recv(&mut number).ok().map(|_| u32::from_be_bytes(number)))
                    .collect::<Vec<_>>()
            };
            let listeners = [0, 1].map(|host| {
                let socket = &receivers[host];
                scope.spawn(move || listen(socket))
            });
            for number in 0..2000u32 {
                if number == 500 {
                    scope.spawn(|| {
                        run_in(&star.router, &format!("ip route replace {target} via {}", gateways[1]))
                            .unwrap()
                    });
                }
                sender.send_to(&number.to_be_bytes(), address)?;
                std::thread::sleep(Duration::from_micros(100));
            }
            Ok(listeners.map(|listener| listener.join().unwrap()))
        })?;
        assert!(before.len() >= 500 && !after.is_empty());
        assert!([before, after.clone()].concat().into_iter().eq(0..2000));
        assert!(router.stop()?.summary.ports["c"].sent >= after.len() as u64);
    }
    Ok(())
}

fn a_neighbour_that_changes_its_mac_in_silence_is_found_again() -> Result<()> {
    let star = Star::new()?;
    run_in(
        &star.router,
        "sysctl -w net.ipv4.neigh.b.delay_first_probe_time=0 net.ipv4.neigh.b.retrans_time_ms=50",
    )?;
    run_in(&star.router, "ip neighbour add 198.18.2.2 lladdr 2:0:0:0:9:9 dev b nud stale")?;
    let _router = star.start(PLAIN)?;
    eventually("the neighbour answered", || Ok(run_in(&star.hosts[0], "ping -c 1 -W 0.2 198.18.2.2").is_ok()))
}

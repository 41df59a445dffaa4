//! Impairments, outages and rules on real interfaces, and the warnings about what users might not expect.

use std::fs;
use std::net::{IpAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::Result;
use narrows_testbed::net::{Dumbbell, Links, Namespace};
use narrows_testbed::results::Folder;

use crate::support::{
    Workshop, add_ipv6, least, outputs, ping_times_ms, port_status, run_in, send_stream, start, start_in,
};

crate::tests![
    each_share_measures_its_setting_and_no_damage_is_healed,
    each_jitter_has_its_mean_and_deviation,
    an_outage_passes_nothing_and_a_scheduled_delay_shows_in_ping,
    fragments_follow_their_rule,
    the_lab_gives_a_group_its_rule_and_the_rest_their_schedule,
    silent_causes_are_named,
];

/// Hosts that send nothing unasked.
fn quiet_network() -> Result<Dumbbell> {
    let network = Dumbbell::new(1500)?;
    for host in [&network.left, &network.right] {
        Links::of(host)?.make_plain(Dumbbell::HOST_INTERFACE)?;
    }
    Ok(network)
}

/// A socket on the left host, connected to one on the right.
fn udp_pair(network: &Dumbbell, address: IpAddr, port: u16) -> Result<[UdpSocket; 2]> {
    let receiver = network.right.run(|| UdpSocket::bind((address, port)))?;
    receiver.set_read_timeout(Some(Duration::from_millis(250)))?;
    nix::sys::socket::setsockopt(&receiver, nix::sys::socket::sockopt::RcvBufForce, &(32 << 20))?;
    let sender =
        network.left.run(|| UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }))?;
    sender.connect((address, port))?;
    Ok([sender, receiver])
}

fn checksum_errors(host: &Namespace, protocol: &str) -> Result<u64> {
    let text = run_in(host, &format!("nstat --ignore --noupdate --zeros {protocol}InCsumErrors"))?;
    Ok(text.split_whitespace().nth(2).unwrap_or_default().parse()?)
}

/// Within four standard errors of the binomial count.
fn is_about(count: u64, trials: u64, share: f64) -> bool {
    (count as f64 - trials as f64 * share).abs() < 4.0 * (trials as f64 * share * (1.0 - share)).sqrt()
}

fn each_share_measures_its_setting_and_no_damage_is_healed() -> Result<()> {
    const SENT: u64 = 4000;
    for driver in ["xdp", "packet"] {
        // Offloads stay on, so checksums arrive unfinished and packet sockets merge again.
        let network = Dumbbell::new(1500)?;
        let rules = "[{ port: 1, loss: 10%, duplicate: 5% }, { port: 2, corrupt: 5% }, \
                     { port: 3, reorder: { share: 5%, by: 100ms } }, { protocol: tcp, corrupt: 2%, duplicate: 2% }]";
        let config =
            format!("{{ driver: {driver}, memory: 64MB, ports: {{ left: , right: {{ rules: {rules} }} }} }}");
        let router = start_in(&network.middle, &config, "--control socket")?;
        crate::support::ping(&network)?;
        let pairs = [1, 2, 3].map(|port| udp_pair(&network, Dumbbell::RIGHT_ADDRESS.into(), port).unwrap());
        for number in 0..SENT {
            pairs
                .iter()
                .try_for_each(|[sender, _]| sender.send(&number.to_be_bytes().repeat(20)).map(drop))?;
            if number % 50 == 0 {
                std::thread::sleep(Duration::from_millis(2));
            }
        }
        let [copied, intact, reordered] = pairs.map(|[_, receiver]| {
            let mut bytes = [0; 160];
            Vec::from_iter(std::iter::from_fn(|| {
                receiver.recv(&mut bytes).ok()?;
                assert_eq!(bytes[..], bytes[..8].repeat(20));
                Some(u64::from_be_bytes(bytes[..8].try_into().unwrap()))
            }))
        });
        let link = port_status(&router, "right")?.statistics;
        let copies = copied.windows(2).filter(|pair| pair[0] == pair[1]).count() as u64;
        let (lost, damaged) = (SENT + copies - copied.len() as u64, SENT - intact.len() as u64);
        let mut highest = 0;
        let late = reordered.iter().filter(|&&number| {
            highest = number.max(highest);
            number < highest
        });
        let late = late.count() as u64;
        assert!(is_about(lost, SENT, 0.1) && is_about(copies, SENT - lost, 0.05), "{lost} {copies}");
        assert!(is_about(damaged, SENT, 0.05) && is_about(late, SENT, 0.05), "{damaged} {late}");
        assert_eq!((link.dropped.loss, link.duplicated, link.corrupted), (lost, copies, damaged));

        send_stream(&network.left, &network.right, Dumbbell::RIGHT_ADDRESS.into())?;
        let link = port_status(&router, "right")?.statistics;
        assert!(link.corrupted > damaged && checksum_errors(&network.right, "Tcp")? > 0, "{link:?}");
        assert_eq!(link.arrived + link.duplicated, link.sent + link.dropped.total() + link.held);
    }
    Ok(())
}

fn each_jitter_has_its_mean_and_deviation() -> Result<()> {
    for distribution in ["normal", "pareto"] {
        let network = quiet_network()?;
        let link = format!(
            "{{ delay: 200ms, jitter: {{ sd: 50ms, distribution: {distribution} }}, reorder: true }}"
        );
        let _router = start(&network, &format!("ports: {{ left: , right: {link} }}"))?;
        let [sender, receiver] = udp_pair(&network, Dumbbell::RIGHT_ADDRESS.into(), 1)?;
        receiver.set_read_timeout(Some(Duration::from_secs(1)))?;
        let began = Instant::now();
        let now_ms = || began.elapsed().as_secs_f64() * 1e3;
        let delays_ms = std::thread::scope(|scope| {
            scope.spawn(|| {
                for _ in 0..2000 {
                    sender.send(&now_ms().to_be_bytes()).unwrap();
                    std::thread::sleep(Duration::from_micros(100));
                }
            });
            let mut bytes = [0; 8];
            let delay_ms = |_| receiver.recv(&mut bytes).map(|_| now_ms() - f64::from_be_bytes(bytes));
            (0..2000).map(delay_ms).collect::<Result<Vec<_>, _>>()
        })?;
        let mean_ms = delays_ms.iter().sum::<f64>() / 2000.0;
        let sd_ms = (delays_ms.iter().map(|ms| (ms - mean_ms).powi(2)).sum::<f64>() / 2000.0).sqrt();
        // Four standard errors: of the mean, and of the deviation with a kurtosis of 3 or 29. A stall adds 1 ms.
        let tolerance_ms = if distribution == "normal" { 3.2 } else { 11.8 };
        assert!(
            (mean_ms - 200.0).abs() < 5.5 && (sd_ms - 50.0).abs() < tolerance_ms + 1.0,
            "{mean_ms} {sd_ms}"
        );
    }
    Ok(())
}

fn an_outage_passes_nothing_and_a_scheduled_delay_shows_in_ping() -> Result<()> {
    let network = quiet_network()?;
    let schedule = "[{ at: 300ms, delay: 40ms }, { at: 600ms, rate: 0mbit }, { at: 1200ms, rate: 100mbit }]";
    let link = format!("{{ rate: 100mbit, delay: 10ms, clock: first-packet, schedule: {schedule} }}");
    let _router = start(&network, &format!("ports: {{ left: , right: {link} }}"))?;
    std::thread::sleep(Duration::from_millis(400));
    let text =
        run_in(&network.left, &format!("ping -D -c 22 -i 0.05 -W 2 -w 5 {}", Dumbbell::RIGHT_ADDRESS))?;
    let times_ms = ping_times_ms(&text);
    let stamps_s =
        text.lines().filter_map(|line| line.strip_prefix('[')?.split(']').next()?.parse::<f64>().ok());
    let stamps_s = Vec::from_iter(stamps_s);
    let since_first_ms = |index: usize| (stamps_s[index] - stamps_s[0]) * 1e3 + times_ms[0];
    let least_between = |from_ms, to_ms| {
        let indices = (0..times_ms.len()).filter(|&index| (from_ms..to_ms).contains(&since_first_ms(index)));
        least(&Vec::from_iter(indices.map(|index| times_ms[index])))
    };
    let least_ms = [least_between(0.0, 280.0), least_between(370.0, 680.0), least_between(680.0, 1200.0)];
    assert_eq!(least_ms.map(f64::floor), [10.0, 40.0, f64::INFINITY], "{text}");
    assert!(least_between(1200.0, 1300.0).is_finite(), "{text}");
    Ok(())
}

fn fragments_follow_their_rule() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    let addresses = add_ipv6(&network)?;
    let link =
        "{ delay: 100ms, rules: [{ protocol: udp, port: 9000, delay: 0s }, { protocol: udp, loss: 100% }] }";
    let _router = start(&network, &format!("ports: {{ left: , right: {link} }}"))?;
    for address in addresses {
        let [sender, receiver] = udp_pair(&network, address, 9000)?;
        receiver.set_read_timeout(Some(Duration::from_secs(3)))?;
        sender.send(&[7; 4000])?;
        assert_eq!(receiver.recv(&mut [0; 5000])?, 4000);
    }
    Ok(())
}

fn the_lab_gives_a_group_its_rule_and_the_rest_their_schedule() -> Result<()> {
    let shop = Workshop::new()?;
    let scenario = "duration: 2s\nwarmup: 0s\n\
        link: { rate: 20mbit, schedule: [{ at: 1s, delay: 30ms }], rules: [{ group: b, delay: 5ms, duplicate: 100% }] }\n\
        flows: [{ name: a, udp: 1mbit, rtt: 20ms }, { name: b, udp: 1mbit, rtt: 40ms }]";
    fs::write(shop.path("s.yaml"), scenario)?;
    for engine in ["lab", "sim"] {
        outputs(shop.narrows().args([engine, "s.yaml", "--out", engine]))?;
        let (folder, results) = Folder::open(&shop.path(engine))?;
        let (run, probes) = (&results.runs[0], folder.series(&results.runs[0])?.probes);
        let least_ms = |group, times_s: std::ops::Range<f64>| {
            let chosen =
                probes.iter().filter(|probe| probe.group == group && times_s.contains(&probe.time_s));
            least(&Vec::from_iter(chosen.filter_map(|probe| probe.rtt_ms))).floor()
        };
        // The link's own delay is the 10 ms that both groups have on the way out.
        assert_eq!(
            [least_ms(0, 0.0..0.9), least_ms(0, 1.1..2.0), least_ms(1, 1.1..2.0)],
            [20.0, 40.0, 35.0],
            "{engine}"
        );
        let of_b = run.groups[1].counts.packets.unwrap_or_default();
        assert!((of_b - 5..of_b + 25).contains(&run.link.duplicated), "{engine}: {of_b}, {:?}", run.link);
    }
    Ok(())
}

fn silent_causes_are_named() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    let shop = Workshop::new()?;
    fs::write(shop.path("t"), "1")?;
    let trace = shop.path("t").display().to_string();
    let config = format!("ports: {{ left: {{ delay: 2s }}, right: {{ delay: 1s, trace: {trace} }} }}");
    let messages = start(&network, &config)?.messages().to_owned();
    assert!(
        messages.contains("give the hosts an MTU of 1486") && messages.contains("static neighbours"),
        "{messages}"
    );

    let mut router = start(&network, crate::support::PLAIN)?;
    run_in(&network.left, "ip link add overlay up type vxlan id 1 remote 198.18.0.2 dstport 4789 dev wire")?;
    run_in(&network.left, "ip address add 198.18.5.1/24 dev overlay")?;
    run_in(&network.left, "ip neighbour add 198.18.5.2 lladdr 2:0:0:0:0:2 dev overlay")?;
    let socket = network.left.run(|| UdpSocket::bind("0.0.0.0:0"))?;
    for _ in 0..5 {
        socket.send_to(b"hello", "198.18.5.2:9")?;
        std::thread::sleep(Duration::from_millis(15));
    }
    router.await_message("`ethtool -K wire tx off`")
}

//! Routing with a large table, beside routing with a small one.
//!
//! The two ports are the ends of one veth pair, and every route leads back round it, so a packet
//! circulates until its TTL runs out.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::ensure;
use etherparse::PacketBuilder;
use narrows_aqm::Rng;
use narrows_bench::RouterProcess;
use narrows_testbed::net::RawSocket;
use nix::sys::signal::Signal;

use crate::ring::{CONFIG, Ring};
use crate::{percentile, print_header, print_row};

const ROUTES: usize = 100_000;
/// Each has a destination of its own, drawn afresh for every turn.
const PACKETS: usize = 1000;
const TURNS: usize = 15;
/// What `Ring` gives both its ports.
const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

pub fn run(narrows: &Path, rounds: u16) -> anyhow::Result<bool> {
    print_header(&[
        "IP",
        "Loading (s)",
        "Small table (Mpps)",
        "100,000 routes (Mpps)",
        "Ratio, median",
        "Ratio, range",
    ]);
    let mut all_met = true;
    for is_v6 in [false, true] {
        let rounds: Vec<_> =
            (0..rounds).map(|seed| round(narrows, is_v6, seed.into())).collect::<Result<_, _>>()?;
        let median =
            |column: usize| percentile(&rounds.iter().map(|round| round[column]).collect::<Vec<_>>(), 50);
        let ratios: Vec<_> = rounds.iter().map(|[_, small, large]| large / small).collect();
        let cells = [
            if is_v6 { "v6" } else { "v4" }.to_owned(),
            format!("{:.1}", median(0)),
            format!("{:.2}", median(1) / 1e6),
            format!("{:.2}", median(2) / 1e6),
            format!("{:.2}", percentile(&ratios, 50)),
            format!("{:.2} to {:.2}", percentile(&ratios, 0), percentile(&ratios, 100)),
        ];
        all_met &= print_row(&cells, percentile(&ratios, 50) >= 0.9);
    }
    Ok(all_met)
}

/// The seconds that the large table took to load, and the packets a second with each table.
fn round(narrows: &Path, is_v6: bool, seed: u64) -> anyhow::Result<[f64; 3]> {
    let mut rng = Rng::new(seed);
    // One in each run of ten of 2²⁰ prefixes, in reserved space: /24 of 240.0.0.0/4, or /52 of 2001:db8::/32.
    let prefix = |index: usize| -> IpAddr {
        let number = 10 * index as u32 + (10.0 * rng.next_unit()) as u32;
        match is_v6 {
            false => Ipv4Addr::from_bits(0xf000_0000 | number << 8).into(),
            true => Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(number) << 76).into(),
        }
    };
    let prefixes: Vec<_> = (0..ROUTES).map(prefix).collect();
    let (whole, bits) = if is_v6 { ("2001:db8::/32", 52) } else { ("240.0.0.0/4", 24) };
    let (mut small, mut large) = (Looped::start(narrows, is_v6)?, Looped::start(narrows, is_v6)?);
    small.add_routes([whole.to_owned()].into_iter())?;
    let began = Instant::now();
    large.add_routes(prefixes.iter().map(|prefix| format!("{prefix}/{bits}")))?;
    let mut figures = [began.elapsed().as_secs_f64(), 0.0, 0.0];

    for _ in 0..TURNS {
        let frames: Vec<_> =
            (0..PACKETS).map(|_| frame_to(prefixes[(rng.next_unit() * ROUTES as f64) as usize])).collect();
        figures[1] += small.packets_per_s(&frames)? / TURNS as f64;
        figures[2] += large.packets_per_s(&frames)? / TURNS as f64;
    }
    Ok(figures)
}

fn frame_to(destination: IpAddr) -> Vec<u8> {
    let (ethernet, mut frame) = (PacketBuilder::ethernet2(MAC, MAC), Vec::new());
    let (ip, payload_bytes) = match destination {
        IpAddr::V4(address) => (ethernet.ipv4([198, 19, 0, 1], address.octets(), u8::MAX), 18),
        IpAddr::V6(address) => {
            (ethernet.ipv6(Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, 1).octets(), address.octets(), u8::MAX), 0)
        }
    };
    ip.udp(9, 9).write(&mut frame, &vec![0; payload_bytes]).expect("the payload is short");
    frame
}

/// A router on a ring, paused between its turns.
struct Looped {
    ring: Ring,
    router: RouterProcess,
    gateway: &'static str,
}

impl Looped {
    fn start(narrows: &Path, is_v6: bool) -> anyhow::Result<Self> {
        let (ring, gateway) = (Ring::new(true)?, if is_v6 { "fd00::2" } else { "198.18.0.2" });
        for (name, value) in
            [("ipv6/conf/all/disable_ipv6", "0"), ("ipv6/conf/all/forwarding", "1"), ("ipv4/ip_forward", "1")]
        {
            ring.0.set_sysctl(name, value)?;
        }
        let mut router = RouterProcess::start(narrows, &ring.0, &format!("mode: route\n{CONFIG}"), &[])?;
        router.signal(Signal::SIGSTOP)?;
        let looped = Self { ring, router, gateway };
        looped.ip([
            format!("route add {gateway} dev r0"),
            format!("neighbour add {gateway} lladdr 2:0:0:0:0:1 dev r0"),
        ]
        .into_iter())?;
        Ok(looped)
    }

    /// While the router runs.
    fn add_routes(&mut self, prefixes: impl Iterator<Item = String>) -> anyhow::Result<()> {
        self.router.signal(Signal::SIGCONT)?;
        self.ip(prefixes.map(|prefix| format!("route add {prefix} via {} dev r0", self.gateway)))?;
        self.router.signal(Signal::SIGSTOP)
    }

    fn ip(&self, commands: impl Iterator<Item = String>) -> anyhow::Result<()> {
        let mut batch = tempfile::NamedTempFile::new()?;
        batch.write_all(commands.map(|command| command + "\n").collect::<String>().as_bytes())?;
        let output = self.ring.0.command("ip").arg("-batch").arg(batch.path()).output()?;
        ensure!(output.status.success(), "ip: {}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    }

    /// Measures early in the packets' lives, and then lets them run out.
    fn packets_per_s(&mut self, frames: &[Vec<u8>]) -> anyhow::Result<f64> {
        let (socket, before) = (RawSocket::sender(&self.ring.0, "r0")?, self.ring.received_packets()?);
        frames.iter().try_for_each(|frame| socket.send(frame))?;
        self.router.signal(Signal::SIGCONT)?;
        let (rate, began) = (self.ring.packets_per_s()?, Instant::now());
        let end = before + frames.len() as u64 * u64::from(u8::MAX);
        ensure!(self.ring.received_packets()? < end, "the packets ran out before the turn was over");
        while self.ring.received_packets()? < end {
            ensure!(began.elapsed() < Duration::from_secs(10), "some packets were not routed");
            sleep(Duration::from_millis(20));
        }
        self.router.signal(Signal::SIGSTOP)?;
        Ok(rate)
    }
}

//! The latency probe: ICMP echoes along each group's path in turn, timed by the kernel.

use std::io;
use std::net::{SocketAddrV4, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};

use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, setsockopt, socket, sockopt};

use super::clock::Clock;
use crate::linux::net::{Namespace, receive_stamped, type_of_service};
use crate::results::Probe;
use crate::scenario::Scenario;
use crate::topology::addresses;

const ECHO_REQUEST: u8 = 8;

pub(super) struct Prober {
    /// Ping sockets, by group. They have a datagram socket's methods.
    sockets: Vec<UdpSocket>,
    interval: Duration,
}

impl Prober {
    pub fn prepare(left: Option<&Namespace>, scenario: &Scenario) -> io::Result<Self> {
        let open = |position: usize| {
            let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
            let socket =
                UdpSocket::from(socket(AddressFamily::Inet, SockType::Datagram, flags, SockProtocol::Icmp)?);
            socket.connect(SocketAddrV4::new(addresses(position)[1], 0))?;
            setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
            // It should meet the fate of its group's packets.
            setsockopt(&socket, sockopt::Ipv4Tos, &type_of_service(scenario.flows[position].codepoint()))?;
            Ok(socket)
        };
        let Some((left, interval)) = left.zip(scenario.probe_interval()) else {
            return Ok(Self { sockets: Vec::new(), interval: Duration::ZERO });
        };
        Ok(Self { sockets: left.run(|| (0..scenario.flows.len()).map(open).collect())?, interval })
    }

    /// Probes until the run is over.
    pub fn run(&self, clock: &Clock) -> io::Result<Vec<Probe>> {
        let (mut probes, mut sent_at) = (Vec::new(), Vec::new());
        for (number, (group, socket)) in (0u32..).zip(self.sockets.iter().enumerate().cycle()) {
            if !clock.wait_until(self.interval * number) {
                break;
            }
            collect_replies(socket, &mut probes, &sent_at)?;
            // The kernel fills in the identifier and the checksum.
            let request = [[ECHO_REQUEST, 0, 0, 0, 0, 0, 0, 0], u64::from(number).to_be_bytes()].concat();
            probes.push(Probe { time_s: clock.now().as_secs_f64(), group, rtt_ms: None });
            sent_at.push(SystemTime::now());
            socket.send(&request)?;
        }
        self.sockets.iter().try_for_each(|socket| collect_replies(socket, &mut probes, &sent_at))?;
        Ok(probes)
    }
}

fn collect_replies(socket: &UdpSocket, probes: &mut [Probe], sent_at: &[SystemTime]) -> io::Result<()> {
    let mut reply = [0; 16];
    while let Some((_, received_at)) = receive_stamped(socket.as_fd(), &mut reply)? {
        let number = u128::from_be_bytes(reply) as u32 as usize;
        if let Some((probe, &sent_at)) = probes.get_mut(number).zip(sent_at.get(number)) {
            let rtt_ms = received_at.duration_since(sent_at).ok().map(|rtt| rtt.as_nanos() as f64 / 1e6);
            // Of duplicates, the first counts.
            probe.rtt_ms = probe.rtt_ms.or(rtt_ms);
        }
    }
    Ok(())
}

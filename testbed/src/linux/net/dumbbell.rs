//! Two hosts with a place for the router between them.

use std::io;
use std::net::Ipv4Addr;

use narrows_aqm::LinkConfig;
use narrows_aqm::units::QueueLength;
use narrows_router::{Cores, RouterConfig};

use super::{Links, Namespace};

/// Three namespaces in a row, joined by two veth pairs. Nothing crosses until a router runs.
#[derive(Debug)]
#[non_exhaustive]
pub struct Dumbbell {
    /// The host at the left port.
    pub left: Namespace,
    /// The router's namespace.
    pub middle: Namespace,
    /// The host at the right port.
    pub right: Namespace,
}

impl Dumbbell {
    /// The router's port to the left host.
    pub const LEFT_PORT: &str = crate::topology::LEFT_PORT;
    /// The router's port to the right host.
    pub const RIGHT_PORT: &str = crate::topology::RIGHT_PORT;
    /// Each host's own interface.
    pub const HOST_INTERFACE: &str = "wire";
    /// The left host's address, from the range that RFC 2544 keeps for benchmarks.
    pub const LEFT_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
    /// The right host's address.
    pub const RIGHT_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);

    pub(crate) const ADDRESSES: [Ipv4Addr; 2] = [Self::LEFT_ADDRESS, Self::RIGHT_ADDRESS];

    /// Builds the network, with IPv6 off and every offload as the kernel sets it.
    pub fn new(mtu: u32) -> io::Result<Self> {
        Self::between(
            [Namespace::new()?, Namespace::new()?],
            [Self::LEFT_PORT, Self::RIGHT_PORT],
            Self::ADDRESSES,
            mtu,
        )
    }

    fn between(
        [left, right]: [Namespace; 2],
        port_names: [&str; 2],
        addresses: [Ipv4Addr; 2],
        mtu: u32,
    ) -> io::Result<Self> {
        let middle = Namespace::new()?;
        middle.silence()?;
        let mut ports = Links::of(&middle)?;
        for ((host, port), address) in [&left, &right].into_iter().zip(port_names).zip(addresses) {
            host.silence()?;
            ports.add_veth(port, Self::HOST_INTERFACE, host)?;
            ports.bring_up(port, mtu)?;
            let mut links = Links::of(host)?;
            links.bring_up("lo", 65_536)?;
            links.bring_up(Self::HOST_INTERFACE, mtu)?;
            links.add_address(Self::HOST_INTERFACE, address.into(), 24)?;
        }
        Ok(Self { left, middle, right })
    }

    /// What makes full frames of the size that the second port expects.
    pub(crate) fn mtu_for(config: &RouterConfig) -> u32 {
        let right = config.ports.0.get(1);
        right.map_or(0, |(_, link)| link.packet_bytes()).saturating_sub(ETHERNET_HEADER_BYTES) as u32
    }

    /// A network for this router, whose hosts add no limits of their own, and merge segments only with `offloads`.
    /// The router's first two ports lead to the hosts, which get `addresses`.
    pub(crate) fn for_experiments(
        config: &RouterConfig,
        addresses: [Ipv4Addr; 2],
        cores: &Cores,
        offloads: bool,
    ) -> io::Result<Self> {
        let hosts = [Namespace::new()?, Namespace::new()?];
        for host in hosts.iter().filter(|_| offloads) {
            // A host would otherwise receive inside the router's call to send. Before Linux 6.3 it still does.
            let _ = host.set_sysctl("core/rps_default_mask", &core_mask(cores.others()));
        }
        let port_names = [0, 1].map(|port| config.ports.0[port].0.as_str());
        let network = Self::between(hosts, port_names, addresses, Self::mtu_for(config))?;
        for host in [&network.left, &network.right] {
            let prepare = if offloads { Links::stop_arp } else { Links::make_plain };
            prepare(&mut Links::of(host)?, Self::HOST_INTERFACE)?;
            Self::lift_limits(host, Self::socket_buffer_bytes(config))?;
        }
        Ok(network)
    }

    /// Enough for one flow to fill this router's links.
    pub(crate) fn socket_buffer_bytes(config: &RouterConfig) -> u64 {
        let links = || config.ports.0.iter().map(|(_, link)| link);
        let rtt_s: f64 = links().map(|link| link.longest_delay().seconds()).sum();
        let path_bytes: f64 = links().map(|link| held_bytes(link, rtt_s)).sum();
        // The kernel charges far more than a packet's bytes, and a sender overshoots in slow start.
        (8.0 * path_bytes).clamp(32e6, 1e9) as u64
    }

    pub(crate) fn lift_limits(host: &Namespace, buffer_bytes: u64) -> io::Result<()> {
        host.set_sysctl("ipv4/tcp_wmem", &format!("4096 131072 {buffer_bytes}"))?;
        host.set_sysctl("ipv4/tcp_rmem", &format!("4096 {buffer_bytes} {buffer_bytes}"))?;
        // Otherwise a flow whose SYN the AQM drops goes on without ECN.
        host.set_sysctl("ipv4/tcp_ecn_fallback", "0")
    }

    /// For when the router has stopped. Closed connections would keep their unsent data for minutes, and at gigabits
    /// a few runs' worth makes the kernel ration every socket's buffer.
    pub(crate) fn abandon_connections(&self) -> io::Result<()> {
        [&self.left, &self.right]
            .into_iter()
            .try_for_each(|host| host.set_sysctl("ipv4/tcp_orphan_retries", "1"))
    }
}

const ETHERNET_HEADER_BYTES: u64 = 14;

/// A set of cores as the kernel reads it: words of 32 bits, the highest first.
pub(crate) fn core_mask(cores: &[usize]) -> String {
    let word = |number| {
        cores.iter().filter(|&core| core / 32 == number).fold(0u32, |bits, core| bits | 1 << (core % 32))
    };
    let highest = cores.iter().max().map_or(0, |core| core / 32);
    Vec::from_iter((0..=highest).rev().map(|number| format!("{:x}", word(number)))).join(",")
}

/// What fills a link's buffer, and the round trip at its highest rate.
fn held_bytes(link: &LinkConfig, rtt_s: f64) -> f64 {
    let (bytes_per_s, packet_bytes) = (link.peak_bytes_per_s().unwrap_or(0.0), link.packet_bytes() as f64);
    let buffer = link.effective().ok().and_then(|link| link.buffer).unwrap_or(QueueLength::Packets(0.0));
    bytes_per_s * rtt_s + buffer.packets(bytes_per_s / packet_bytes, packet_bytes) * packet_bytes
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_mask_has_a_word_for_each_32_cores() {
        assert_eq!([&[0, 1, 4][..], &[31, 65]].map(super::core_mask), ["13", "2,0,80000000"]);
    }
}

//! The lab's network.
//!
//! The sender opens each connection, as in the simulator, so a reverse flow is the mirror image of a forward one.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::RangeInclusive;

use narrows_router::{Cores, RouterConfig};

use super::chain;
use crate::linux::net::{Dumbbell, Links, Namespace, TcpSettings};
use crate::scenario::{Direction, Flow, Scenario, TCP_HEADERS_BYTES, Traffic};
use crate::topology::{FIRST_OTHER_PORT, IPERF_PORTS, addresses, ends};

const EPHEMERAL_PORTS: RangeInclusive<u16> = 32_768..=60_999;
/// Ethernet, IPv4 and TCP.
const HEADERS_WITHOUT_OPTIONS_BYTES: u32 = 54;
/// Joins the hosts directly.
pub(super) const SIDE_INTERFACE: &str = "side";
/// Older versions of iperf3 hold the rate in 32 bits, where all ones means unpaced. This is 34 Gbit/s.
const MOST_PACING_BYTES_PER_S: u64 = u32::MAX as u64 - 1;

/// The left host and the right one, as far as they are on this machine.
#[derive(Clone)]
pub(super) struct Sides(pub [Option<Namespace>; 2]);

/// One end of a flow.
#[derive(Clone)]
pub(super) struct Endpoint {
    /// `None` if it is on another machine.
    pub host: Option<Namespace>,
    pub address: SocketAddrV4,
}

impl Sides {
    /// A flow's sender and its receiver.
    pub fn endpoints(&self, index: usize, flow: &Flow) -> [Endpoint; 2] {
        let ends = ends(index, flow);
        sender_first(
            flow.direction,
            [0, 1].map(|side| Endpoint { host: self.0[side].clone(), address: ends[side] }),
        )
    }

    pub fn here(&self) -> impl Iterator<Item = &Namespace> {
        self.0.iter().flatten()
    }
}

impl Endpoint {
    /// Opens a socket for its address, if it is on this machine.
    pub fn open<T: Send>(
        &self,
        open: impl FnOnce(SocketAddrV4) -> io::Result<T> + Send,
    ) -> io::Result<Option<T>> {
        self.host.as_ref().map(|host| host.run(|| open(self.address))).transpose()
    }
}

/// Orders the left and the right of something as the sender's and the receiver's.
pub(super) fn sender_first<T>(direction: Direction, [left, right]: [T; 2]) -> [T; 2] {
    if direction == Direction::Forward { [left, right] } else { [right, left] }
}

/// The index of the flow, other than a long one, that has this port.
pub(super) fn flow_at_port(port: u16) -> usize {
    port.wrapping_sub(FIRST_OTHER_PORT).into()
}

/// The payload rate to which a TCP flow is paced, so that its frames keep to its `access` rate.
pub(super) fn pacing_bytes_per_s(scenario: &Scenario, flow: &Flow) -> Option<u64> {
    let frame_bytes = scenario.frame_bytes(&scenario.flows[flow.group]) as f64;
    let rate = scenario.flows[flow.group].access?;
    let payload_share = (frame_bytes - f64::from(TCP_HEADERS_BYTES)) / frame_bytes;
    // Zero would mean unpaced.
    Some(((rate.bytes_per_s() * payload_share) as u64).clamp(1, MOST_PACING_BYTES_PER_S))
}

/// Lets a sender write so far ahead that its flow goes on while it waits for a busy core.
pub(super) fn first_send_buffer_bytes(scenario: &Scenario, config: &RouterConfig) -> u64 {
    const AHEAD_S: f64 = 0.2;
    let bytes_per_s =
        config.ports.0.iter().filter_map(|(_, link)| link.peak_bytes_per_s()).fold(0.0, f64::max);
    let flows: f64 = scenario.flows.iter().map(|group| f64::from(group.count.unwrap_or(1))).sum();
    (AHEAD_S * bytes_per_s / flows.max(1.0)).clamp(131_072.0, 16e6) as u64
}

pub(super) fn build(
    scenario: &Scenario,
    flows: &[Flow],
    config: &RouterConfig,
    cores: &Cores,
) -> io::Result<Dumbbell> {
    let network = Dumbbell::for_experiments(config, Dumbbell::ADDRESSES, cores, scenario.uses_offloads())?;
    if scenario.links.is_some() {
        chain::build(&network, scenario, flows, Dumbbell::mtu_for(config))?;
    }
    Links::of(&network.left)?.add_veth(SIDE_INTERFACE, SIDE_INTERFACE, &network.right)?;
    for (side, host) in [&network.left, &network.right].into_iter().enumerate() {
        equip(host, side, scenario, flows, first_send_buffer_bytes(scenario, config))?;
    }
    Ok(network)
}

/// Each group's addresses and then each command's, left first, with the group's position.
pub(super) fn address_pairs(scenario: &Scenario, flows: &[Flow]) -> Vec<(usize, [Ipv4Addr; 2])> {
    let of_groups = (0..scenario.flows.len()).map(|position| (position, addresses(position)));
    let commands = flows.iter().enumerate().filter(|(_, flow)| flow.traffic == Traffic::Command);
    of_groups
        .chain(commands.map(|(index, flow)| (flow.group, ends(index, flow).map(|end| *end.ip()))))
        .collect()
}

/// Gives a host that has both its interfaces the flows' addresses, routes and settings.
pub(super) fn equip(
    host: &Namespace,
    side: usize,
    scenario: &Scenario,
    flows: &[Flow],
    first_send_bytes: u64,
) -> io::Result<()> {
    if scenario.uses_offloads() {
        host.set_sysctl("ipv4/tcp_wmem", &format!("4096 {first_send_bytes}"))?;
    }
    let mut links = Links::of(host)?;
    links.make_plain(SIDE_INTERFACE)?;
    links.bring_up(SIDE_INTERFACE, 1500)?;
    // iperf3's control connections go round the bottleneck, so flows start and stop on time
    // however congested it is.
    links.divert_tcp(SIDE_INTERFACE, [EPHEMERAL_PORTS, IPERF_PORTS])?;
    for (position, pair) in address_pairs(scenario, flows) {
        let group = &scenario.flows[position];
        let pair = as_seen_from(side, pair);
        links.add_address(Dumbbell::HOST_INTERFACE, pair[0].into(), 32)?;
        let tcp = TcpSettings {
            congestion_control: group.tcp.as_deref(),
            ecn: group.ecn == Some(true),
            initial_window: group.initial_window,
            mss_bytes: group.packet.map(|packet| packet.bytes() as u32 - HEADERS_WITHOUT_OPTIONS_BYTES),
        };
        links.add_host_route(Dumbbell::HOST_INTERFACE, pair, &tcp)?;
        if group.command.is_some() {
            links.never_divert(pair[1])?;
        }
    }
    // Routes ask for ECN; the host only accepts it.
    host.set_sysctl("ipv4/tcp_ecn", "2")?;
    // Otherwise one transfer would begin with what the last one learnt.
    host.set_sysctl("ipv4/tcp_no_metrics_save", "1")?;
    for interface in ["all", SIDE_INTERFACE, Dumbbell::HOST_INTERFACE] {
        host.set_sysctl(&format!("ipv4/conf/{interface}/rp_filter"), "0")?;
    }
    // For the probe. It is opened before any program is admitted.
    host.set_sysctl("ipv4/ping_group_range", &format!("{0} {0}", nix::unistd::getegid()))
}

/// Puts the host's own end first.
pub(super) fn as_seen_from<T>(side: usize, [left, right]: [T; 2]) -> [T; 2] {
    if side == 0 { [left, right] } else { [right, left] }
}

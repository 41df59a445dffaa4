//! Routes and routing rules.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteMetric, RouteProtocol, RouteScope,
    RouteType,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage, RulePortRange};
use netlink_packet_route::{AddressFamily, IpProtocol, RouteNetlinkMessage};

use super::Links;
use super::links::PLAIN_MAC;

const SIDE_TABLE: u8 = 100;
const CLAIMED_TABLE: u8 = 101;
const FEATURE_ECN: u32 = 1;

/// How TCP behaves on a route. Set there, it holds from the first SYN and needs no privilege.
pub(crate) struct TcpSettings<'a> {
    pub congestion_control: Option<&'a str>,
    pub ecn: bool,
    pub initial_window: Option<u16>,
    /// The segment size that it asks of the other end, if the MTU's is too large.
    pub mss_bytes: Option<u32>,
}

impl Links {
    /// Routes from one address to one other.
    pub(crate) fn add_host_route(
        &mut self,
        interface: &str,
        [from, to]: [Ipv4Addr; 2],
        tcp: &TcpSettings,
    ) -> io::Result<()> {
        let metrics = [
            tcp.congestion_control.map(|name| RouteMetric::CcAlgo(name.to_owned())),
            Some(RouteMetric::Features(if tcp.ecn { FEATURE_ECN } else { 0 })),
            tcp.initial_window.map(|packets| RouteMetric::InitCwnd(packets.into())),
            tcp.mss_bytes.map(RouteMetric::Advmss),
        ];
        let mut route = self.route_by(interface, RouteHeader::RT_TABLE_MAIN)?;
        route.header.destination_prefix_length = 32;
        route.attributes.extend([
            RouteAttribute::Destination(RouteAddress::Inet(to)),
            RouteAttribute::PrefSource(RouteAddress::Inet(from)),
            RouteAttribute::Metrics(metrics.into_iter().flatten().collect()),
        ]);
        self.create(RouteNetlinkMessage::NewRoute(route))
    }

    /// Sends TCP between these two ranges of ports by `interface`, whatever its addresses, and whichever
    /// range is this host's.
    pub(crate) fn divert_tcp(&mut self, interface: &str, ports: [RangeInclusive<u16>; 2]) -> io::Result<()> {
        let route = self.route_by(interface, SIDE_TABLE)?;
        self.create(RouteNetlinkMessage::NewRoute(route))?;
        let range = |ports: &RangeInclusive<u16>| RulePortRange { start: *ports.start(), end: *ports.end() };
        for [from, to] in [[&ports[0], &ports[1]], [&ports[1], &ports[0]]] {
            let mut rule = RuleMessage::default();
            rule.header.family = AddressFamily::Inet;
            rule.header.table = SIDE_TABLE;
            rule.header.action = RuleAction::ToTable;
            rule.attributes = vec![
                RuleAttribute::IpProtocol(IpProtocol::Tcp),
                RuleAttribute::SourcePortRange(range(from)),
                RuleAttribute::DestinationPortRange(range(to)),
            ];
            self.create(RouteNetlinkMessage::NewRule(rule))?;
        }
        Ok(())
    }

    /// Looks up whatever arrives by `interface` in `table`.
    pub(crate) fn route_arrivals_by(&mut self, interface: &str, table: u8) -> io::Result<()> {
        let mut rule = RuleMessage::default();
        rule.header.family = AddressFamily::Inet;
        rule.header.table = table;
        rule.header.action = RuleAction::ToTable;
        rule.attributes.push(RuleAttribute::Iifname(interface.to_owned()));
        self.create(RouteNetlinkMessage::NewRule(rule))
    }

    /// Makes `address` reachable by `interface`, at the MAC that all plain interfaces have.
    pub(crate) fn add_plain_neighbour(&mut self, interface: &str, address: Ipv4Addr) -> io::Result<()> {
        let mut route = self.route_by(interface, RouteHeader::RT_TABLE_MAIN)?;
        route.header.destination_prefix_length = 32;
        // The metric lets every interface have such a route.
        route.attributes.extend([
            RouteAttribute::Destination(RouteAddress::Inet(address)),
            RouteAttribute::Priority(self.get(interface)?.header.index),
        ]);
        self.create(RouteNetlinkMessage::NewRoute(route))?;
        self.add_neighbour(interface, address, PLAIN_MAC)
    }

    /// One that is never asked for.
    pub(crate) fn add_neighbour(
        &mut self,
        interface: &str,
        address: Ipv4Addr,
        mac: [u8; 6],
    ) -> io::Result<()> {
        let mut neighbour = NeighbourMessage::default();
        let header = &mut neighbour.header;
        header.family = AddressFamily::Inet;
        header.ifindex = self.get(interface)?.header.index;
        header.state = NeighbourState::Permanent;
        neighbour.attributes = vec![
            NeighbourAttribute::Destination(NeighbourAddress::Inet(address)),
            NeighbourAttribute::LinkLayerAddress(mac.into()),
        ];
        self.create(RouteNetlinkMessage::NewNeighbour(neighbour))
    }

    /// Keeps what goes to `address` from being [diverted](Self::divert_tcp), which must have been done before.
    pub(crate) fn never_divert(&mut self, address: Ipv4Addr) -> io::Result<()> {
        let mut rule = RuleMessage::default();
        rule.header.family = AddressFamily::Inet;
        rule.header.table = RouteHeader::RT_TABLE_MAIN;
        rule.header.action = RuleAction::ToTable;
        rule.header.dst_len = 32;
        rule.attributes.push(RuleAttribute::Destination(address.into()));
        self.create(RouteNetlinkMessage::NewRule(rule))
    }

    /// Whether packets for `address` leave by `interface`.
    pub(crate) fn leads_to(&mut self, interface: &str, address: IpAddr) -> io::Result<bool> {
        let mut query = RouteMessage::default();
        query.header.address_family = family_of(address);
        query.header.destination_prefix_length = if address.is_ipv4() { 32 } else { 128 };
        query.attributes.push(RouteAttribute::Destination(address.into()));
        let by_interface = RouteAttribute::Oif(self.get(interface)?.header.index);
        let replies = self.0.request(RouteNetlinkMessage::GetRoute(query), 0)?;
        Ok(replies.iter().any(|reply| matches!(reply, RouteNetlinkMessage::NewRoute(route) if route.attributes.contains(&by_interface))))
    }

    /// Routes to one address.
    pub(crate) fn add_route_via(
        &mut self,
        table: u8,
        to: Ipv4Addr,
        interface: &str,
        next_hop: Ipv4Addr,
    ) -> io::Result<()> {
        let mut route = self.route_by(interface, table)?;
        route.header.destination_prefix_length = 32;
        route.header.scope = RouteScope::Universe;
        route.attributes.extend([
            RouteAttribute::Destination(RouteAddress::Inet(to)),
            RouteAttribute::Gateway(RouteAddress::Inet(next_hop)),
        ]);
        self.create(RouteNetlinkMessage::NewRoute(route))
    }

    /// Sends everything else of the same version of IP as `like` by a plain interface.
    pub(crate) fn add_default_route(&mut self, interface: &str, like: IpAddr) -> io::Result<()> {
        let mut route = self.route_by(interface, RouteHeader::RT_TABLE_MAIN)?;
        route.header.address_family = family_of(like);
        self.create(RouteNetlinkMessage::NewRoute(route))
    }

    /// Comes once before [`claim_tcp`](Self::claim_tcp), for the version of IP that `like` has.
    pub(crate) fn prepare_claims(&mut self, like: IpAddr) -> io::Result<()> {
        let mut route = self.route_by("lo", CLAIMED_TABLE)?;
        route.header.address_family = family_of(like);
        route.header.scope = RouteScope::Host;
        route.header.kind = RouteType::Local;
        self.create(RouteNetlinkMessage::NewRoute(route))
    }

    /// Delivers TCP from one host to `server` here, instead of forwarding it.
    pub(crate) fn claim_tcp(&mut self, from: IpAddr, server: SocketAddr) -> io::Result<()> {
        let address_bits = if from.is_ipv4() { 32 } else { 128 };
        let mut rule = RuleMessage::default();
        rule.header.family = family_of(from);
        rule.header.table = CLAIMED_TABLE;
        rule.header.action = RuleAction::ToTable;
        rule.header.src_len = address_bits;
        rule.header.dst_len = address_bits;
        rule.attributes = vec![
            RuleAttribute::Source(from),
            RuleAttribute::Destination(server.ip()),
            RuleAttribute::IpProtocol(IpProtocol::Tcp),
            RuleAttribute::DestinationPortRange(RulePortRange { start: server.port(), end: server.port() }),
        ];
        self.create(RouteNetlinkMessage::NewRule(rule))
    }

    fn route_by(&mut self, interface: &str, table: u8) -> io::Result<RouteMessage> {
        let mut route = RouteMessage::default();
        let header = &mut route.header;
        header.address_family = AddressFamily::Inet;
        header.table = table;
        header.protocol = RouteProtocol::Static;
        header.scope = RouteScope::Link;
        header.kind = RouteType::Unicast;
        route.attributes.push(RouteAttribute::Oif(self.get(interface)?.header.index));
        Ok(route)
    }

    pub(super) fn create(&mut self, message: RouteNetlinkMessage) -> io::Result<()> {
        self.0.request(message, NLM_F_CREATE | NLM_F_EXCL).map(drop)
    }
}

pub(super) fn family_of(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

//! Delay rules: a propagation delay of its own for the traffic that matches.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::units::{Span, UnitError, serde_as_text};

/// What rules can see of an IP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowKey {
    /// The source address.
    pub source: IpAddr,
    /// The destination address.
    pub destination: IpAddr,
    /// The transport protocol's number.
    pub protocol: u8,
    /// The source and destination ports, for a TCP or UDP packet that is not a fragment.
    pub ports: Option<[u16; 2]>,
}

/// The delay for packets that meet every condition given.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct DelayRule {
    /// Either address.
    pub address: Option<Prefix>,
    /// The source address.
    pub source: Option<Prefix>,
    /// The destination address.
    pub destination: Option<Prefix>,
    /// The transport protocol.
    pub protocol: Option<Protocol>,
    /// Either port.
    pub port: Option<PortRange>,
    /// The source port.
    pub source_port: Option<PortRange>,
    /// The destination port.
    pub destination_port: Option<PortRange>,
    /// Their delay, instead of the link's.
    pub delay: Span,
}

impl DelayRule {
    /// A rule for every IP packet, until conditions are set.
    pub fn new(delay: Span) -> Self {
        let (address, source, destination, protocol, port, source_port, destination_port) =
            Default::default();
        Self { address, source, destination, protocol, port, source_port, destination_port, delay }
    }

    fn matches(&self, flow: &FlowKey) -> bool {
        let has = |prefix: Option<Prefix>, address| prefix.is_none_or(|prefix| prefix.0.contains(address));
        let has_port = |range: Option<PortRange>, end: usize| {
            range.is_none_or(|range| {
                flow.ports.is_some_and(|ports| (range.first..=range.last).contains(&ports[end]))
            })
        };
        (has_port(self.port, 0) || has_port(self.port, 1))
            && has_port(self.source_port, 0)
            && has_port(self.destination_port, 1)
            && (has(self.address, &flow.source) || has(self.address, &flow.destination))
            && has(self.source, &flow.source)
            && has(self.destination, &flow.destination)
            && self.protocol.is_none_or(|protocol| protocol.0 == flow.protocol)
    }

    fn single_port(&self) -> Option<u16> {
        let mut ranges = [self.port, self.source_port, self.destination_port].into_iter().flatten();
        ranges.find(|range| range.first == range.last).map(|range| range.first)
    }
}

/// Finds the first rule that matches. Rules for single ports are indexed, so one per flow is cheap.
pub(crate) struct RuleTable {
    rules: Vec<DelayRule>,
    /// Ports with the positions of their rules, sorted.
    by_port: Vec<(u16, usize)>,
    others: Vec<usize>,
}

impl RuleTable {
    pub fn new(rules: &[DelayRule]) -> Self {
        let positions = || rules.iter().map(DelayRule::single_port).zip(0..);
        let mut by_port: Vec<_> =
            positions().filter_map(|(port, position)| Some((port?, position))).collect();
        by_port.sort_unstable();
        let others = positions().filter_map(|(port, position)| port.is_none().then_some(position)).collect();
        Self { rules: rules.to_vec(), by_port, others }
    }

    pub fn first_match(&self, flow: &FlowKey) -> Option<usize> {
        let for_port = |port: u16| {
            let entries = &self.by_port[self.by_port.partition_point(|entry| entry.0 < port)..];
            entries.iter().take_while(move |entry| entry.0 == port).map(|entry| entry.1)
        };
        let matches = |&position: &usize| self.rules[position].matches(flow);
        let indexed = flow.ports.into_iter().flatten().filter_map(|port| for_port(port).find(matches)).min();
        let earlier =
            self.others.iter().copied().take_while(|&position| indexed.is_none_or(|best| position < best));
        { earlier }.find(matches).or(indexed)
    }
}

/// An address, or a prefix such as `10.0.0.0/24`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix(IpNet);

impl From<IpAddr> for Prefix {
    fn from(address: IpAddr) -> Self {
        Self(address.into())
    }
}

impl FromStr for Prefix {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let parsed = text.trim().parse().map(Self).or_else(|_| text.trim().parse::<IpAddr>().map(Self::from));
        parsed.map_err(|_| UnitError::new(text, "is not an IP address, or a prefix such as 10.0.0.0/24"))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// `tcp`, `udp`, `icmp`, `icmpv6`, or a protocol's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protocol(u8);

const PROTOCOL_NAMES: [(&str, u8); 4] = [("icmp", 1), ("tcp", 6), ("udp", 17), ("icmpv6", 58)];

impl FromStr for Protocol {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let named = PROTOCOL_NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        let number = named.map(|&(_, number)| number).or_else(|| text.trim().parse().ok());
        number
            .map(Self)
            .ok_or_else(|| UnitError::new(text, "is not tcp, udp, icmp, icmpv6 or a number up to 255"))
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match PROTOCOL_NAMES.iter().find(|(_, number)| *number == self.0) {
            Some((name, _)) => f.write_str(name),
            None => self.0.fmt(f),
        }
    }
}

/// A port, or an inclusive range such as `5000..5100`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortRange {
    first: u16,
    last: u16,
}

impl From<u16> for PortRange {
    fn from(port: u16) -> Self {
        Self { first: port, last: port }
    }
}

impl FromStr for PortRange {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let (first, last) = text.split_once("..").unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => Ok(Self { first, last }),
            _ => Err(UnitError::new(text, "is not a port up to 65535, or a rising range such as 5000..5100")),
        }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.first == self.last { self.first.fmt(f) } else { write!(f, "{}..{}", self.first, self.last) }
    }
}

serde_as_text!(Prefix, Protocol, PortRange);

//! Rules: a delay, or other impairments, of its own for the traffic that matches.

mod rule;
mod table;
mod values;

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::units::Span;
#[doc(hidden)]
pub use rule::Rule;
pub(crate) use table::RuleTable;
pub use values::{PortRange, Prefix, Protocol};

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

/// What ties a fragment to the others of its datagram.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub identification: u32,
    /// Only the first fragment of a TCP or UDP packet has them.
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

//! A simulated packet.

use std::net::Ipv4Addr;
use std::ops::Range;

pub(super) use narrows_aqm::Ecn;
use narrows_aqm::rules::{DelayRule, FlowKey};
use narrows_aqm::units::Span;
use narrows_aqm::{Packet, TcpSegment};

/// A flow's number is added to these, for its sender's and its receiver's address.
const NETWORKS: [u32; 2] = [0xf000_0000, 0xf100_0000];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Kind {
    /// A TCP segment. Number 0 is the SYN.
    #[default]
    Segment,
    /// On ns-2's stack, it acknowledges everything up to and including its number. On Linux's, that is the next
    /// segment or, with a SACK option, a serial number.
    Ack,
    Datagram,
    /// From a plant's sensor. Its number is the time of the sample.
    Sample,
    /// The controller's answer.
    Input,
    /// Its `flow` is a group.
    Probe,
    ProbeReply,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct SimPacket {
    pub number: u64,
    pub flow: u32,
    /// Which of a flow's short transfers it belongs to. For a plant's packet, its controller's port.
    pub connection: u16,
    pub len_bytes: u16,
    pub kind: Kind,
    pub ecn: Ecn,
    /// CWR on a segment, and ECE on an ACK.
    pub has_flag: bool,
    /// The links that it has entered.
    pub hops: u8,
    /// On Linux's stack: when a segment was sent, or the time that an ACK echoes.
    pub timestamp_ms: u32,
    /// A plant's state or input.
    pub value: f32,
    /// The links' price. It is NaN in a corrupt packet, which has no room for a flag.
    pub price: f32,
}

impl SimPacket {
    /// Whether it is a flow's own, and goes from the sender to the receiver.
    #[inline]
    pub fn is_data(&self) -> bool {
        matches!(self.kind, Kind::Segment | Kind::Datagram | Kind::Sample)
    }

    #[inline]
    pub fn is_corrupt(&self) -> bool {
        self.price.is_nan()
    }

    /// Whether it goes against its flow's data.
    pub fn is_answer(&self) -> bool {
        matches!(self.kind, Kind::Ack | Kind::Input | Kind::ProbeReply)
    }
}

impl Packet for SimPacket {
    #[inline]
    fn len_bytes(&self) -> u32 {
        self.len_bytes.into()
    }

    #[inline]
    fn mark(&mut self) -> bool {
        if self.ecn != Ecn::NotCapable {
            self.ecn = Ecn::Marked;
        }
        self.ecn == Ecn::Marked
    }

    fn ecn(&self) -> Ecn {
        self.ecn
    }

    fn tcp(&self) -> Option<TcpSegment> {
        let has_payload = self.kind == Kind::Segment && self.number > 0;
        matches!(self.kind, Kind::Segment | Kind::Ack)
            .then(|| TcpSegment::new(self.number as u32, has_payload, has_payload && self.has_flag))
    }

    fn flip_bit(&mut self, _place: f64) -> bool {
        self.price = f32::NAN;
        true
    }

    fn add_price(&mut self, udp_port: u16, price: f64) {
        if self.kind == Kind::Sample && self.connection == udp_port {
            self.price += price as f32;
        }
    }

    /// Each flow has a pair of addresses, and each connection a port.
    fn flow(&self) -> Option<FlowKey> {
        let (protocol, ports) = match self.kind {
            Kind::Segment | Kind::Ack => (6, Some([self.connection; 2])),
            Kind::Datagram | Kind::Sample | Kind::Input => (17, Some([9; 2])),
            Kind::Probe | Kind::ProbeReply => (1, None),
        };
        let mut ends = NETWORKS.map(|network| Ipv4Addr::from_bits(network | self.flow).into());
        ends.rotate_left(self.is_answer().into());
        Some(FlowKey { source: ends[0], destination: ends[1], protocol, ports })
    }
}

/// Conditions that select the packets of these flows, and the probes of their group.
pub(super) fn conditions_for(group: usize, mut flows: Range<u32>) -> Vec<DelayRule> {
    let conditions = |first: u32, host_bits: u32, protocol: &str| {
        let mut rule = DelayRule::new(Span::default());
        rule.address =
            format!("{}/{}", Ipv4Addr::from_bits(NETWORKS[0] | first), 32 - host_bits).parse().ok();
        rule.protocol = protocol.parse().ok();
        rule
    };
    let mut all = vec![conditions(group as u32, 0, "icmp")];
    while !flows.is_empty() {
        let host_bits = flows.start.trailing_zeros().min(flows.len().ilog2());
        all.extend(["tcp", "udp"].map(|protocol| conditions(flows.start, host_bits, protocol)));
        flows.start += 1 << host_bits;
    }
    all
}

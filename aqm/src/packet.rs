//! What a link needs to know of a packet.

use crate::Probability;
use crate::rules::{FlowKey, Fragment};

/// A packet, in whatever form the caller keeps it.
pub trait Packet {
    /// The frame's length, without its FCS. It must not change while a link holds the packet.
    fn len_bytes(&self) -> u32;

    /// Sets Congestion Experienced and returns true, if the packet is ECN-capable.
    fn mark(&mut self) -> bool;

    /// Its ECN field. Of the built-in laws, only DualPI2 asks.
    fn ecn(&self) -> Ecn {
        Ecn::NotCapable
    }

    /// Its addresses and ports. Rules, FQ-CoDel and `auto` ask, and so may a law of your own.
    fn flow(&self) -> Option<FlowKey> {
        None
    }

    /// A short cut to [`flow`](Self::flow) for hashing: an IPv4 packet's protocol, ports and addresses, in that
    /// order and as they are on the wire. With `None`, `flow` is asked.
    #[doc(hidden)]
    #[inline]
    fn ipv4_flow_bytes(&self) -> Option<[u8; 13]> {
        None
    }

    /// For a fragment of an IP datagram. Only rules ask.
    #[doc(hidden)]
    fn ip_fragment(&self) -> Option<Fragment> {
        None
    }

    /// Whether hosts send such a packet unasked, as with ARP. It does not start a link's clock.
    #[doc(hidden)]
    fn is_housekeeping(&self) -> bool {
        false
    }

    /// Damages the packet so that its checksum fails, and returns true if it could. `place`, from 0 to below 1,
    /// says where. Only a link with `corrupt` asks.
    fn flip_bit(&mut self, _place: f64) -> bool {
        false
    }

    /// What its TCP header says, if it has one. Only `auto` asks.
    fn tcp(&self) -> Option<TcpSegment> {
        None
    }

    /// Adds `price` to the one in the packet, if it is for this UDP port and has a place for one.
    fn add_price(&mut self, _udp_port: u16, _price: f64) {}

    /// Learns the probability that the AQM judged it by, for a log.
    #[inline]
    fn note_probability(&mut self, _probability: Probability) {}
}

/// The ECN field (RFC 3168, section 5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ecn {
    /// Not-ECT.
    #[default]
    NotCapable,
    /// ECT(1), which asks for L4S (RFC 9331).
    Ect1,
    /// ECT(0).
    Ect0,
    /// Congestion Experienced.
    Marked,
}

/// The part of a TCP header that shows a sender's answer to congestion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TcpSegment {
    /// The sequence number.
    pub sequence: u32,
    /// Whether it carries data.
    pub has_payload: bool,
    /// Whether Congestion Window Reduced is set.
    pub has_cwr: bool,
}

impl TcpSegment {
    /// A segment with these fields.
    pub fn new(sequence: u32, has_payload: bool, has_cwr: bool) -> Self {
        Self { sequence, has_payload, has_cwr }
    }
}

//! What the router reads in an Ethernet frame, and the edits that it makes.
//!
//! These take any bytes at all, and leave alone whatever they do not fully understand.

mod checksum;
mod cut;
mod fields;
mod ip;
mod merge;
mod plain;
mod price;
mod segments;
mod virtio;

use narrows_aqm::rules::FlowKey;
use narrows_aqm::{Ecn, TcpSegment};

pub(crate) use cut::{Cut, MOST_HEADER_BYTES};
use fields::{get, tcp, udp};
use ip::{Header, IpPacket, Transport};
pub(crate) use merge::{Mergeable, Run, Segment, is_tcp};
use plain::PlainIpv4;
pub use price::{PRICE_MAGIC, add_price};
pub use segments::Segments;
pub(crate) use virtio::{Protocol, VirtioHeader};

pub(crate) const ETHERNET_HEADER_BYTES: u32 = 14;
/// With two VLAN tags.
pub(crate) const TAGGED_HEADER_BYTES: usize = 22;

/// Reads the port that `bpf/route.c` wrote over the EtherType, and puts the EtherType back.
#[inline]
pub(crate) fn take_egress_tag(frame: &mut [u8]) -> Option<usize> {
    let [.., high, low, version] = frame.first_chunk_mut::<15>()?;
    let egress = u16::from_be_bytes([*high, *low]);
    [*high, *low] = if *version >> 4 == 4 { [0x08, 0x00] } else { [0x86, 0xdd] };
    Some(egress.into())
}

/// Whether the frame holds an ECN-capable IPv4 or IPv6 packet.
#[inline]
pub fn is_ecn_capable(frame: &[u8]) -> bool {
    IpPacket::in_frame(frame).is_some_and(|packet| packet.is_ecn_capable())
}

/// The ECN field of an IPv4 or IPv6 packet.
pub fn ecn(frame: &[u8]) -> Ecn {
    match IpPacket::in_frame(frame).map(|packet| packet.ecn_bits()) {
        Some(0b01) => Ecn::Ect1,
        Some(0b10) => Ecn::Ect0,
        Some(0b11) => Ecn::Marked,
        _ => Ecn::NotCapable,
    }
}

/// What a whole TCP header says. A fragment has none.
pub fn tcp_segment(frame: &[u8]) -> Option<TcpSegment> {
    let transport =
        IpPacket::in_frame(frame)?.transport().filter(|transport| transport.protocol == ip::TCP)?;
    let segment = &frame[transport.segment];
    let header = segment.first_chunk::<20>()?;
    let sequence = u32::from_be_bytes([header[4], header[5], header[6], header[7]]);
    Some(TcpSegment::new(sequence, segment.len() > usize::from(header[12] >> 4) * 4, header[13] & 0x80 != 0))
}

/// The addresses, protocol and ports of an IPv4 or IPv6 packet.
pub fn flow_key(frame: &[u8]) -> Option<FlowKey> {
    let packet = IpPacket::in_frame(frame)?;
    let ([source, destination], Transport { protocol, segment, .. }) =
        (packet.addresses(), packet.transport()?);
    let ports = frame[segment].first_chunk().filter(|_| matches!(protocol, ip::TCP | ip::UDP));
    let ports = ports.map(|&[a, b, c, d]| [[a, b], [c, d]].map(u16::from_be_bytes));
    Some(FlowKey { source, destination, protocol, ports })
}

/// The same key as bytes, for a whole TCP or UDP packet in plain IPv4.
#[inline(always)]
pub fn ipv4_flow_bytes(frame: &[u8]) -> Option<[u8; 13]> {
    PlainIpv4::in_frame(frame)?.flow_bytes(frame.len())
}

/// Sets Congestion Experienced on an ECN-capable IPv4 or IPv6 packet (RFC 3168, section 5).
///
/// Returns whether the packet now carries the mark.
#[inline(never)]
pub fn mark_congestion(frame: &mut [u8]) -> bool {
    let Some(packet) = IpPacket::in_frame(frame).filter(IpPacket::is_ecn_capable) else { return false };
    let offset = packet.offset;
    match packet.header {
        Header::V4(header) => {
            let [before, stored] = [0, 10].map(|at| u16::from_be_bytes([header[at], header[at + 1]]));
            frame[offset + 1] |= 0b11;
            frame[offset + 10..][..2]
                .copy_from_slice(&checksum::update(stored, before, before | 0b11).to_be_bytes());
        }
        Header::V6(_) => frame[offset + 1] |= 0b11_0000,
    }
    true
}

/// Does [`finish_checksum`], and says whether the packet [`is_ecn_capable`]. Plain IPv4 is read only once.
#[inline(always)]
pub fn take_in(frame: &mut [u8]) -> bool {
    let Some(plain) = PlainIpv4::in_frame(frame) else { return take_in_any(frame) };
    let is_capable = plain.is_ecn_capable();
    if plain.may_be_unfinished() {
        finish_checksum(frame);
    }
    is_capable
}

#[inline(never)]
fn take_in_any(frame: &mut [u8]) -> bool {
    finish_checksum(frame);
    is_ecn_capable(frame)
}

/// Completes a TCP or UDP checksum that the sender left to a NIC that was never there.
///
/// Senders on veth and tap store only the pseudo-header's sum, and AF_XDP does not say so. A field
/// that holds anything else is left as it is, so a corrupt packet stays corrupt. Returns whether
/// the field was rewritten.
#[inline(never)]
pub fn finish_checksum(frame: &mut [u8]) -> bool {
    let Some(Transport { protocol, segment, address_sum }) =
        IpPacket::in_frame(frame).and_then(|packet| packet.transport())
    else {
        return false;
    };
    let segment = &mut frame[segment];
    let field = match protocol {
        ip::TCP if segment.len() >= tcp::LEAST_HEADER_BYTES => tcp::CHECKSUM,
        ip::UDP if segment.len() >= udp::HEADER_BYTES => udp::CHECKSUM,
        _ => return false,
    };
    let pseudo_header_sum = checksum::pseudo_header(address_sum, protocol, segment.len());
    if get(segment, field) != checksum::fold(pseudo_header_sum) {
        return false;
    }
    checksum::finish(segment, field);
    true
}

//! What the router reads in an Ethernet frame, and the edits that it makes.
//!
//! These take any bytes at all, and leave alone whatever they do not fully understand.

mod checksum;
mod corrupt;
mod cut;
mod fields;
mod ip;
mod merge;
mod plain;
mod price;
mod segments;
mod tunnel;
mod virtio;

use std::ops::Range;

use narrows_aqm::rules::{FlowKey, Fragment};
use narrows_aqm::{Ecn, TcpSegment};

pub use corrupt::flip_bit;
pub(crate) use cut::{Cut, MOST_HEADER_BYTES};
use fields::{get, tcp, udp};
use ip::{Header, IpPacket, Transport};
pub(crate) use merge::{Mergeable, Run, Segment, is_tcp};
use plain::PlainIpv4;
pub use price::{PRICE_MAGIC, add_price};
pub use segments::Segments;
pub use tunnel::hides_unfinished_checksum;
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
    Some(FlowKey { source, destination, protocol, ports: ports(protocol, &frame[segment]) })
}

fn ports(protocol: u8, segment: &[u8]) -> Option<[u16; 2]> {
    let start = segment.first_chunk().filter(|_| matches!(protocol, ip::TCP | ip::UDP));
    start.map(|&[a, b, c, d]| [[a, b], [c, d]].map(u16::from_be_bytes))
}

/// The bytes after a TCP or UDP header or, for any other protocol, after the IP header.
pub fn payload_bytes(frame: &[u8]) -> Option<usize> {
    let packet = IpPacket::in_frame(frame)?;
    let Transport { protocol, segment, .. } = packet.transport()?;
    let (data, is_first) =
        packet.fragment().map_or((segment, true), |fragment| (fragment.data, fragment.is_first));
    let header_bytes = match protocol {
        ip::TCP if is_first => tcp::header_bytes(&frame[data.clone()])?,
        ip::UDP if is_first => udp::HEADER_BYTES,
        _ => 0,
    };
    data.len().checked_sub(header_bytes)
}

/// What ties a fragment to the others of its datagram.
pub fn fragment(frame: &[u8]) -> Option<Fragment> {
    let packet = IpPacket::in_frame(frame)?;
    let header = packet.fragment()?;
    let ports = ports(packet.transport()?.protocol, &frame[header.data]).filter(|_| header.is_first);
    Some(Fragment { identification: header.identification, ports })
}

/// Whether it is what hosts send unasked: anything but IP, and of that IGMP, MLD and neighbour discovery.
pub fn is_housekeeping(frame: &[u8]) -> bool {
    let Some(packet) = IpPacket::in_frame(frame) else { return true };
    packet.transport().is_some_and(|Transport { protocol, segment, .. }| match protocol {
        ip::IGMP => true,
        // RFC 2710, RFC 4861 and RFC 3810.
        ip::ICMPV6 => matches!(frame[segment].first(), Some(130..=137 | 143)),
        _ => false,
    })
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
    let found = IpPacket::in_frame(frame).and_then(|packet| unfinished_field(&packet, frame));
    found.map(|(segment, field)| checksum::finish(&mut frame[segment], field)).is_some()
}

/// If a TCP or UDP checksum holds only the pseudo-header's sum: the segment's place, and the field's within that.
#[inline(always)]
fn unfinished_field(packet: &IpPacket, frame: &[u8]) -> Option<(Range<usize>, usize)> {
    let Transport { protocol, segment, address_sum } = packet.transport()?;
    let field = checksum_field(protocol, segment.len())?;
    let pseudo_header_sum = checksum::pseudo_header(address_sum, protocol, segment.len());
    (get(&frame[segment.clone()], field) == checksum::fold(pseudo_header_sum)).then_some((segment, field))
}

#[inline(always)]
fn checksum_field(protocol: u8, segment_bytes: usize) -> Option<usize> {
    match protocol {
        ip::TCP if segment_bytes >= tcp::LEAST_HEADER_BYTES => Some(tcp::CHECKSUM),
        ip::UDP if segment_bytes >= udp::HEADER_BYTES => Some(udp::CHECKSUM),
        _ => None,
    }
}

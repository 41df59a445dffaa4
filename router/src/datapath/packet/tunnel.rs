//! Looks into tunnels, for a checksum that the router does not finish.

use super::fields::udp;
use super::ip::{self, IpPacket, Transport};
use super::{ETHERNET_HEADER_BYTES, checksum, unfinished_field};

const IP_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
const GRE: u8 = 47;
const ETHERNET: usize = ETHERNET_HEADER_BYTES as usize;
/// VXLAN's header (RFC 7348), and the fixed part of Geneve's (RFC 8926).
const UDP_TUNNEL_BYTES: usize = udp::HEADER_BYTES + 8;

/// Whether the frame carries a tunnel whose inner TCP or UDP checksum was left to a NIC.
pub fn hides_unfinished_checksum(frame: &[u8]) -> bool {
    // When routing, the EtherType may still be under the egress port's tag.
    let outer = IpPacket::in_frame(frame).or_else(|| IpPacket::at(frame, ETHERNET));
    let Some(Transport { protocol, segment, .. }) = outer.and_then(|packet| packet.transport()) else {
        return false;
    };
    let byte_at = |offset: usize| usize::from(frame[segment.clone()].get(offset).copied().unwrap_or(0));
    let header_bytes = match protocol {
        IP_IN_IP | IPV6_IN_IP => [0; 2],
        // RFC 2890: a word for each of the checksum, the key and the sequence number.
        GRE => [4 + 4 * (byte_at(0) & 0xb0).count_ones() as usize; 2],
        ip::UDP => [UDP_TUNNEL_BYTES, UDP_TUNNEL_BYTES + 4 * (byte_at(udp::HEADER_BYTES) & 0x3f)],
        _ => return false,
    };
    let mut offsets = header_bytes.into_iter().flat_map(|bytes| [bytes, bytes + ETHERNET]);
    offsets.any(|offset| {
        IpPacket::at(frame, segment.start + offset).is_some_and(|inner| is_unfinished(&inner, frame))
    })
}

/// One finished checksum in 65,536 looks unfinished, so it must also be wrong.
fn is_unfinished(packet: &IpPacket, frame: &[u8]) -> bool {
    unfinished_field(packet, frame).is_some_and(|(segment, field)| {
        let segment = &frame[segment];
        let pseudo_header = checksum::sum(&segment[field..field + 2]);
        checksum::fold(pseudo_header + checksum::sum(segment)) != 0xffff
    })
}

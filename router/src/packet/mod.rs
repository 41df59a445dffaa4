//! The two edits that the router makes to an Ethernet frame.
//!
//! Both take any bytes at all, and leave alone whatever they do not fully understand.

mod checksum;
mod ip;

use ip::{IpPacket, Transport};

/// Sets Congestion Experienced on an ECN-capable IPv4 or IPv6 packet (RFC 3168, section 5).
///
/// Returns whether the packet now carries the mark.
#[inline]
pub fn mark_congestion(frame: &mut [u8]) -> bool {
    match IpPacket::in_frame(frame) {
        Some(IpPacket::V4(header, _)) if header[1] & 0b11 != 0 => {
            let before = u16::from_be_bytes([header[0], header[1]]);
            header[1] |= 0b11;
            let stored = u16::from_be_bytes([header[10], header[11]]);
            header[10..12].copy_from_slice(&checksum::update(stored, before, before | 0b11).to_be_bytes());
            true
        }
        Some(IpPacket::V6(header, _)) if header[1] & 0b11_0000 != 0 => {
            header[1] |= 0b11_0000;
            true
        }
        _ => false,
    }
}

/// Completes a TCP or UDP checksum that the sender left to a NIC that was never there.
///
/// Senders on veth and tap store only the pseudo-header's sum, and AF_XDP does not say so. A field
/// that holds anything else is left as it is, so a corrupt packet stays corrupt. Returns whether
/// the field was rewritten.
#[inline]
pub fn finish_checksum(frame: &mut [u8]) -> bool {
    let Some(Transport { protocol, segment, address_sum }) =
        IpPacket::in_frame(frame).and_then(IpPacket::transport)
    else {
        return false;
    };
    let field = match protocol {
        ip::TCP if segment.len() >= 20 => 16..18,
        ip::UDP if segment.len() >= 8 => 6..8,
        _ => return false,
    };
    let [length_high, length_low] = (segment.len() as u16).to_be_bytes();
    let pseudo_header_sum = address_sum + checksum::sum(&[0, protocol, length_high, length_low]);
    if segment[field.clone()] != checksum::fold(pseudo_header_sum).to_be_bytes() {
        return false;
    }
    // The field itself supplies the pseudo-header's share of this sum.
    let finished = match !checksum::fold(checksum::sum(segment)) {
        // RFC 768: zero would mean that there is no checksum.
        0 if protocol == ip::UDP => 0xffff,
        finished => finished,
    };
    segment[field].copy_from_slice(&finished.to_be_bytes());
    true
}

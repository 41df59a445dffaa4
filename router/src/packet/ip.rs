//! Finds the IP and transport headers in a frame.

use super::checksum;

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

const HOP_BY_HOP_OPTIONS: u8 = 0;
const ROUTING: u8 = 43;
const DESTINATION_OPTIONS: u8 = 60;

const ADDRESSES_BYTES: usize = 12;
const MOST_VLAN_TAGS: usize = 2;

/// A fixed header, and all that follows it in the frame.
pub enum IpPacket<'a> {
    V4(&'a mut [u8; 20], &'a mut [u8]),
    V6(&'a mut [u8; 40], &'a mut [u8]),
}

/// The whole payload of an unfragmented packet, without the frame's padding.
pub struct Transport<'a> {
    pub protocol: u8,
    pub segment: &'a mut [u8],
    /// The sum of the two addresses in the pseudo-header.
    pub address_sum: u64,
}

impl<'a> IpPacket<'a> {
    #[inline]
    pub fn in_frame(frame: &'a mut [u8]) -> Option<Self> {
        let mut rest = frame.get_mut(ADDRESSES_BYTES..)?;
        for _ in 0..=MOST_VLAN_TAGS {
            let (ether_type, payload) = rest.split_first_chunk_mut()?;
            match u16::from_be_bytes(*ether_type) {
                0x0800 => {
                    let (header, rest) = payload.split_first_chunk_mut::<20>()?;
                    // Version 4, and a header of at least five words.
                    return (0x45..=0x4f).contains(&header[0]).then_some(Self::V4(header, rest));
                }
                0x86dd => {
                    let (header, rest) = payload.split_first_chunk_mut::<40>()?;
                    return (header[0] >> 4 == 6).then_some(Self::V6(header, rest));
                }
                // 802.1Q, 802.1ad, and the outer tag that came before 802.1ad.
                0x8100 | 0x88a8 | 0x9100 => rest = payload.get_mut(2..)?,
                _ => break,
            }
        }
        None
    }

    #[inline]
    pub fn transport(self) -> Option<Transport<'a>> {
        match self {
            Self::V4(header, rest) => ipv4_transport(header, rest),
            Self::V6(header, rest) => ipv6_transport(header, rest),
        }
    }
}

#[inline]
fn ipv4_transport<'a>(header: &[u8; 20], rest: &'a mut [u8]) -> Option<Transport<'a>> {
    // More Fragments, or an offset.
    if u16::from_be_bytes([header[6], header[7]]) & 0x3fff != 0 {
        return None;
    }
    let options_bytes = usize::from(header[0] & 0xf) * 4 - header.len();
    let end = usize::from(u16::from_be_bytes([header[2], header[3]])).checked_sub(header.len())?;
    let segment = rest.get_mut(options_bytes..end)?;
    Some(Transport { protocol: header[9], segment, address_sum: checksum::sum(&header[12..]) })
}

#[inline]
fn ipv6_transport<'a>(header: &[u8; 40], rest: &'a mut [u8]) -> Option<Transport<'a>> {
    let mut segment = rest.get_mut(..usize::from(u16::from_be_bytes([header[4], header[5]])))?;
    let (mut protocol, mut destination_sum) = (header[6], checksum::sum(&header[24..]));
    while let HOP_BY_HOP_OPTIONS | ROUTING | DESTINATION_OPTIONS = protocol {
        let &[next, length, routing_type, segments_left] = segment.first_chunk()?;
        let (extension, rest) = segment.split_at_mut_checked((usize::from(length) + 1) * 8)?;
        if protocol == ROUTING && segments_left > 0 {
            // The pseudo-header holds the final destination (RFC 8200, section 8.1), which types 2
            // (RFC 6275) and 4 (RFC 8754) list first.
            let last_hop = extension.get(8..24).filter(|_| matches!(routing_type, 2 | 4))?;
            destination_sum = checksum::sum(last_hop);
        }
        (protocol, segment) = (next, rest);
    }
    Some(Transport { protocol, segment, address_sum: checksum::sum(&header[8..24]) + destination_sum })
}

//! Finds the IP and transport headers in a frame.

use std::net::IpAddr;
use std::ops::Range;

use super::checksum;
use super::fields::{get, ipv4, ipv6, put};

pub const IGMP: u8 = 2;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;

/// RFC 8200, section 4.1, allows four of the kinds that are followed. A packet of zeros would be thousands.
const MOST_EXTENSIONS: usize = 8;
const HOP_BY_HOP_OPTIONS: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;

const ADDRESSES_BYTES: usize = 12;
const MOST_VLAN_TAGS: usize = 2;

#[derive(Clone, Copy)]
pub enum Header<'a> {
    V4(&'a [u8; 20]),
    V6(&'a [u8; 40]),
}

/// A fixed header, and its place in its frame.
pub struct IpPacket<'a> {
    pub header: Header<'a>,
    pub offset: usize,
    frame: &'a [u8],
}

/// A packet's payload.
pub struct Transport {
    pub protocol: u8,
    /// Its place in the frame, without padding. Empty for a fragment.
    pub segment: Range<usize>,
    /// The sum of the two addresses in the pseudo-header.
    pub address_sum: u64,
}

/// One part of a datagram.
pub struct FragmentHeader {
    pub identification: u32,
    pub is_first: bool,
    /// The place of its share of the datagram in the frame.
    pub data: Range<usize>,
}

/// Gives an IP header, with its options or extensions, a new length. IPv4's identification grows by `step`.
#[inline(always)]
pub fn resize(header: &mut [u8], is_ipv4: bool, packet_bytes: usize, step: usize) {
    if !is_ipv4 {
        return put(header, ipv6::PAYLOAD_LENGTH, (packet_bytes - ipv6::HEADER_BYTES) as u16);
    }
    put(header, ipv4::LENGTH, packet_bytes as u16);
    put(header, ipv4::IDENTIFICATION, get(header, ipv4::IDENTIFICATION).wrapping_add(step as u16));
    put(header, ipv4::CHECKSUM, 0);
    put(header, ipv4::CHECKSUM, !checksum::fold(checksum::sum(header)));
}

impl<'a> IpPacket<'a> {
    #[inline]
    pub fn in_frame(frame: &'a [u8]) -> Option<Self> {
        let mut rest = frame.get(ADDRESSES_BYTES..)?;
        for _ in 0..=MOST_VLAN_TAGS {
            let (ether_type, payload) = rest.split_first_chunk()?;
            let header = match u16::from_be_bytes(*ether_type) {
                // Version 4, and a header of at least five words.
                0x0800 => {
                    Header::V4(payload.first_chunk().filter(|header| (0x45..=0x4f).contains(&header[0]))?)
                }
                0x86dd => Header::V6(payload.first_chunk().filter(|header| header[0] >> 4 == 6)?),
                // 802.1Q, 802.1ad, and the outer tag that came before 802.1ad.
                0x8100 | 0x88a8 | 0x9100 => {
                    rest = payload.get(2..)?;
                    continue;
                }
                _ => break,
            };
            return Some(Self { header, offset: frame.len() - payload.len(), frame });
        }
        None
    }

    /// The packet of either version that begins at `offset`, as one in a tunnel does.
    pub fn at(frame: &'a [u8], offset: usize) -> Option<Self> {
        let rest = frame.get(offset..)?;
        let header = match rest.first()? {
            0x45..=0x4f => Header::V4(rest.first_chunk()?),
            0x60..=0x6f => Header::V6(rest.first_chunk()?),
            _ => return None,
        };
        Some(Self { header, offset, frame })
    }

    #[inline]
    pub fn is_ipv4(&self) -> bool {
        matches!(self.header, Header::V4(_))
    }

    /// RFC 3168, section 5: any codepoint but Not-ECT.
    #[inline]
    pub fn is_ecn_capable(&self) -> bool {
        self.ecn_bits() != 0
    }

    #[inline]
    pub fn ecn_bits(&self) -> u8 {
        match self.header {
            Header::V4(header) => header[1] & 0b11,
            Header::V6(header) => header[1] >> 4 & 0b11,
        }
    }

    /// The source and the destination.
    pub fn addresses(&self) -> [IpAddr; 2] {
        match self.header {
            Header::V4(header) => {
                [12, 16].map(|start| std::array::from_fn::<_, 4, _>(|at| header[start + at]).into())
            }
            Header::V6(header) => {
                [8, 24].map(|start| std::array::from_fn::<u8, 16, _>(|at| header[start + at]).into())
            }
        }
    }

    /// `None` if the lengths do not fit the frame, or a routing header is of an unknown kind.
    #[inline]
    pub fn transport(&self) -> Option<Transport> {
        match self.header {
            Header::V4(header) => self.ipv4_transport(header),
            Header::V6(header) => self.ipv6_transport(header),
        }
    }

    /// `None` for a whole packet.
    pub fn fragment(&self) -> Option<FragmentHeader> {
        let Transport { segment, .. } = self.transport().filter(|transport| transport.segment.is_empty())?;
        match self.header {
            Header::V4(header) => {
                let flags_and_offset = get(header, ipv4::FRAGMENT);
                (flags_and_offset & 0x3fff != 0).then(|| FragmentHeader {
                    identification: get(header, ipv4::IDENTIFICATION).into(),
                    is_first: flags_and_offset & 0x1fff == 0,
                    data: segment.start..self.offset + usize::from(get(header, ipv4::LENGTH)),
                })
            }
            Header::V6(header) => {
                // Finding the transport has shown that the extensions fit.
                let (mut protocol, mut start) = (header[ipv6::NEXT_HEADER], self.offset + header.len());
                while let HOP_BY_HOP_OPTIONS | ROUTING | DESTINATION_OPTIONS = protocol {
                    protocol = self.frame[start];
                    start += (usize::from(self.frame[start + 1]) + 1) * 8;
                }
                // RFC 8200, section 4.5.
                let fragment =
                    self.frame[start..segment.end].first_chunk::<8>().filter(|_| protocol == FRAGMENT)?;
                Some(FragmentHeader {
                    identification: u32::from(get(fragment, 4)) << 16 | u32::from(get(fragment, 6)),
                    is_first: get(fragment, 2) >> 3 == 0,
                    data: start + fragment.len()..segment.end,
                })
            }
        }
    }

    #[inline]
    fn ipv4_transport(&self, header: &[u8; 20]) -> Option<Transport> {
        let start = self.offset + usize::from(header[0] & 0xf) * 4;
        let end = self.offset + usize::from(u16::from_be_bytes([header[2], header[3]]));
        self.frame.get(start..end)?;
        // More Fragments, or an offset.
        let is_fragment = u16::from_be_bytes([header[6], header[7]]) & 0x3fff != 0;
        let segment = if is_fragment { start..start } else { start..end };
        Some(Transport { protocol: header[9], segment, address_sum: checksum::sum(&header[12..]) })
    }

    #[inline]
    fn ipv6_transport(&self, header: &[u8; 40]) -> Option<Transport> {
        let start = self.offset + header.len();
        let end = start + usize::from(u16::from_be_bytes([header[4], header[5]]));
        let mut rest = self.frame.get(start..end)?;
        let (mut protocol, mut destination_sum) = (header[6], checksum::sum(&header[24..]));
        let mut extensions = 0..MOST_EXTENSIONS;
        while let HOP_BY_HOP_OPTIONS | ROUTING | DESTINATION_OPTIONS = protocol {
            extensions.next()?;
            let &[next, length, routing_type, segments_left] = rest.first_chunk()?;
            let (extension, after) = rest.split_at_checked((usize::from(length) + 1) * 8)?;
            if protocol == ROUTING && segments_left > 0 {
                // The pseudo-header holds the final destination (RFC 8200, section 8.1), which types 2
                // (RFC 6275) and 4 (RFC 8754) list first.
                destination_sum =
                    checksum::sum(extension.get(8..24).filter(|_| matches!(routing_type, 2 | 4))?);
            }
            protocol = next;
            rest = after;
        }
        if protocol == FRAGMENT {
            protocol = *rest.first()?;
            rest = &[];
        }
        let address_sum = checksum::sum(&header[8..24]) + destination_sum;
        Some(Transport { protocol, segment: end - rest.len()..end, address_sum })
    }
}

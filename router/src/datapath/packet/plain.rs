//! Short cuts for the commonest frame: IPv4 with no VLAN tag and no options, whose fields are at fixed places.

use super::ip::{TCP, UDP};

const ETHER_TYPE: usize = 12;
const IP: usize = 14;
const IP_HEADER_BYTES: usize = 20;
const TRANSPORT: usize = IP + IP_HEADER_BYTES;
const TCP_CHECKSUM: usize = TRANSPORT + 16;
const UDP_CHECKSUM: usize = TRANSPORT + 6;

/// A frame's start, up to the end of a TCP checksum.
#[derive(Clone, Copy)]
pub(super) struct PlainIpv4<'a>(&'a [u8; TCP_CHECKSUM + 2]);

impl<'a> PlainIpv4<'a> {
    #[inline(always)]
    pub fn in_frame(frame: &'a [u8]) -> Option<Self> {
        let plain = Self(frame.first_chunk()?);
        // The EtherType, and then version 4 with a header of five words.
        (u32::from_le_bytes(plain.at(ETHER_TYPE)) & 0xff_ffff == 0x45_0008).then_some(plain)
    }

    #[inline(always)]
    pub fn is_ecn_capable(self) -> bool {
        self.0[IP + 1] & 0b11 != 0
    }

    /// False only if the TCP or UDP checksum is not the pseudo-header's sum.
    #[inline(always)]
    pub fn may_be_unfinished(self) -> bool {
        // One's complement sums are remainders by 0xffff, in either byte order (RFC 1071, section 2).
        let half = |place| u64::from(u16::from_le_bytes(self.at(place)));
        let word = |place| u64::from(u32::from_le_bytes(self.at(place)));
        let segment_bytes = half(IP + 2) + (0xffff - ((IP_HEADER_BYTES as u64) << 8));
        let sum = word(IP + 12) + word(IP + 16) + (u64::from(self.protocol()) << 8) + segment_bytes;
        let field = if self.protocol() == TCP { half(TCP_CHECKSUM) } else { half(UDP_CHECKSUM) };
        (sum + 0xffff - field).is_multiple_of(0xffff)
    }

    /// The protocol, the ports and the addresses. `None` for all but whole TCP and UDP packets.
    #[inline(always)]
    pub fn flow_bytes(self, frame_bytes: usize) -> Option<[u8; 13]> {
        let end = IP + usize::from(u16::from_be_bytes(self.at(IP + 2)));
        // More Fragments, or an offset.
        let is_fragment = u16::from_be_bytes(self.at(IP + 6)) & 0x3fff != 0;
        let has_ports = matches!(self.protocol(), TCP | UDP) && (TRANSPORT + 4..=frame_bytes).contains(&end);
        let mut bytes = [self.protocol(); 13];
        bytes[1..5].copy_from_slice(&self.at::<4>(TRANSPORT));
        bytes[5..].copy_from_slice(&self.at::<8>(IP + 12));
        (has_ports && !is_fragment).then_some(bytes)
    }

    #[inline(always)]
    fn protocol(self) -> u8 {
        self.0[IP + 9]
    }

    #[inline(always)]
    fn at<const BYTES: usize>(self, place: usize) -> [u8; BYTES] {
        let mut field = [0; BYTES];
        field.copy_from_slice(&self.0[place..][..BYTES]);
        field
    }
}

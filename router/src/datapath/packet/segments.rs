//! Cuts merged TCP segments apart, as the NIC that a guest's offload counts on would.

use std::ops::Range;

use super::checksum;
use super::ip::{self, Header, IpPacket};

const FIN: u8 = 0x01;
const PSH: u8 = 0x08;
const CWR: u8 = 0x80;

/// The segments of a TCP packet that is longer than the MTU. XDP is not told the size that the sender
/// meant, so each is as long as the MTU allows.
pub struct Segments<'a> {
    frame: &'a [u8],
    is_ipv4: bool,
    ip_offset: usize,
    tcp_offset: usize,
    payload: Range<usize>,
    step_bytes: usize,
    address_sum: u64,
}

impl<'a> Segments<'a> {
    /// `None` for a packet that fits, is not TCP, or whose headers leave no room.
    pub fn of(frame: &'a [u8], mtu: usize) -> Option<Self> {
        let packet = IpPacket::in_frame(frame)?;
        let ip::Transport { protocol, segment, address_sum } = packet.transport()?;
        let tcp_bytes = usize::from(frame[segment.clone()].get(12)? >> 4) * 4;
        let payload = segment.start + tcp_bytes..segment.end;
        let step_bytes = mtu.checked_sub(payload.start - packet.offset)?;
        (protocol == ip::TCP && tcp_bytes >= 20 && step_bytes > 0 && payload.len() > step_bytes).then_some(
            Self {
                frame,
                is_ipv4: matches!(packet.header, Header::V4(_)),
                ip_offset: packet.offset,
                tcp_offset: segment.start,
                payload,
                step_bytes,
                address_sum,
            },
        )
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.payload.len().div_ceil(self.step_bytes)
    }

    /// The length of one segment's frame. `index` is below [`count`](Self::count).
    pub fn frame_bytes(&self, index: usize) -> usize {
        self.payload.start + self.step_bytes.min(self.payload.len() - index * self.step_bytes)
    }

    /// Writes one segment's frame to `out`, which has just that length.
    pub fn write(&self, index: usize, out: &mut [u8]) {
        let (skipped_bytes, packet_bytes) = (index * self.step_bytes, out.len() - self.ip_offset);
        let (headers, payload) = out.split_at_mut(self.payload.start);
        headers.copy_from_slice(&self.frame[..self.payload.start]);
        payload.copy_from_slice(&self.frame[self.payload.start + skipped_bytes..][..payload.len()]);

        let ip = &mut out[self.ip_offset..self.tcp_offset];
        if self.is_ipv4 {
            put(ip, 2, packet_bytes as u16);
            put(ip, 4, u16::from_be_bytes([ip[4], ip[5]]).wrapping_add(index as u16));
            put(ip, 10, 0);
            put(ip, 10, !checksum::fold(checksum::sum(ip)));
        } else {
            put(ip, 4, (packet_bytes - 40) as u16);
        }

        let tcp = &mut out[self.tcp_offset..];
        let sequence =
            u32::from_be_bytes([tcp[4], tcp[5], tcp[6], tcp[7]]).wrapping_add(skipped_bytes as u32);
        tcp[4..8].copy_from_slice(&sequence.to_be_bytes());
        // CWR belongs to the first new data (RFC 3168, section 6.1.2); FIN and PSH to the last.
        tcp[13] &= !(if index > 0 { CWR } else { 0 } | if index + 1 < self.count() { FIN | PSH } else { 0 });
        put(tcp, 16, 0);
        let sum = checksum::pseudo_header(self.address_sum, ip::TCP, tcp.len()) + checksum::sum(tcp);
        put(tcp, 16, !checksum::fold(sum));
    }
}

fn put(bytes: &mut [u8], offset: usize, value: u16) {
    bytes[offset..offset + 2].copy_from_slice(&value.to_be_bytes());
}

//! Cuts merged TCP segments apart where nothing says how: under XDP.

use super::cut::Cut;
use super::fields::tcp;
use super::ip::{self, IpPacket};
use super::virtio::{Merged, Protocol};

/// The segments of a TCP packet that is longer than the MTU. XDP is not told the size that the sender
/// meant, so each is as long as the MTU allows.
pub struct Segments<'a> {
    cut: Cut<'a>,
    payload: &'a [u8],
    segment_bytes: usize,
}

impl<'a> Segments<'a> {
    /// `None` for a packet that fits, is not TCP, or whose headers leave no room.
    pub fn of(frame: &'a [u8], mtu: usize) -> Option<Self> {
        let packet = IpPacket::in_frame(frame)?;
        let segment = packet.transport().filter(|transport| transport.protocol == ip::TCP)?.segment;
        let header_bytes = segment.start + tcp::header_bytes(&frame[segment.clone()])?;
        let payload = &frame[header_bytes..segment.end];
        let segment_bytes = mtu.checked_sub(header_bytes - packet.offset)?;
        if segment_bytes == 0 || payload.len() <= segment_bytes {
            return None;
        }
        let cut = Cut::new(&frame[..segment.end], Merged { protocol: Protocol::Tcp, segment_bytes }, None)?;
        Some(Self { cut, payload, segment_bytes })
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.cut.count()
    }

    /// The length of one segment's frame. `index` is below [`count`](Self::count).
    pub fn frame_bytes(&self, index: usize) -> usize {
        self.cut.frame_bytes(index)
    }

    /// Writes one segment's frame to `out`, which has just that length.
    pub fn write(&self, index: usize, out: &mut [u8]) {
        let payload = &mut out[self.cut.header_bytes()..];
        payload.copy_from_slice(&self.payload[index * self.segment_bytes..][..payload.len()]);
        self.cut.write_headers(index, out);
        self.cut.finish(index, out);
    }
}

//! Cuts a merged packet into the packets that a NIC would put on the wire.

use arrayvec::ArrayVec;

use super::checksum;
use super::fields::{get, put, tcp, udp};
use super::ip::{self, IpPacket};
use super::virtio::{Merged, Protocol};

/// All of a merged packet's headers lie within this.
pub(crate) const MOST_HEADER_BYTES: usize = 512;
const MOST_TUNNELS: usize = 2;

const IPV4_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
/// RFC 2784.
const GRE: u8 = 47;
const GRE_HAS_CHECKSUM: u8 = 0x80;
const GRE_CHECKSUM: usize = 4;

/// An IP header, and what follows it.
#[derive(Clone, Copy)]
struct Layer {
    is_ipv4: bool,
    protocol: u8,
    ip_offset: usize,
    transport_offset: usize,
    address_sum: u64,
}

/// The segments of one merged packet.
pub(crate) struct Cut<'a> {
    headers: &'a [u8],
    /// From the outside in.
    tunnels: ArrayVec<Layer, MOST_TUNNELS>,
    inner: Layer,
    payload_bytes: usize,
    segment_bytes: usize,
    count: usize,
}

impl<'a> Cut<'a> {
    /// `frame` has the packet's length, but only its first [`MOST_HEADER_BYTES`] need be filled in.
    /// `transport_offset`, if it is known, finds the merged segment inside a tunnel.
    pub fn new(frame: &'a [u8], merged: Merged, transport_offset: Option<usize>) -> Option<Self> {
        let mut inner = Layer::of(&IpPacket::in_frame(frame)?, frame)?;
        let mut tunnels = ArrayVec::new();
        while let Some(wanted) = transport_offset.filter(|&wanted| wanted != inner.transport_offset) {
            tunnels.try_push(inner).ok()?;
            inner = inner.tunnelled(frame, wanted)?;
        }
        let transport_bytes = match (merged.protocol, inner.protocol) {
            (Protocol::Tcp, ip::TCP) => tcp::header_bytes(&frame[inner.transport_offset..])?,
            (Protocol::Udp, ip::UDP) => udp::HEADER_BYTES,
            _ => return None,
        };
        let (headers, payload) = frame.split_at_checked(inner.transport_offset + transport_bytes)?;
        Some(Self {
            headers,
            tunnels,
            inner,
            payload_bytes: payload.len(),
            segment_bytes: merged.segment_bytes,
            count: payload.len().div_ceil(merged.segment_bytes).max(1),
        })
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn header_bytes(&self) -> usize {
        self.headers.len()
    }

    /// The length of one segment's frame. `index` is below [`count`](Self::count).
    #[inline]
    pub fn frame_bytes(&self, index: usize) -> usize {
        self.headers.len() + self.segment_bytes.min(self.payload_bytes - index * self.segment_bytes)
    }

    /// A tunnel's own checksum covers the one inside, so that cannot be left unfinished.
    #[inline]
    pub fn is_tunnelled(&self) -> bool {
        !self.tunnels.is_empty()
    }

    /// Writes a segment's headers in front of its payload. Its checksum is left unfinished.
    #[inline]
    pub fn write_headers(&self, index: usize, frame: &mut [u8]) {
        frame[..self.headers.len()].copy_from_slice(self.headers);
        self.inner.resize(frame, index);
        let segment = &mut frame[self.inner.transport_offset..];
        put(segment, self.checksum_field(), self.inner.pseudo_header(segment));
        if self.inner.protocol == ip::UDP {
            return put(segment, udp::LENGTH, segment.len() as u16);
        }
        let sequence = tcp::sequence(segment).wrapping_add((index * self.segment_bytes) as u32);
        segment[tcp::SEQUENCE..][..4].copy_from_slice(&sequence.to_be_bytes());
        // CWR belongs to the first new data (RFC 3168, section 6.1.2); FIN and PSH to the last.
        if index > 0 {
            segment[tcp::FLAGS] &= !tcp::CWR;
        }
        if index + 1 < self.count {
            segment[tcp::FLAGS] &= !(tcp::FIN | tcp::PSH);
        }
    }

    /// After [`write_headers`](Self::write_headers): completes the checksum, and each tunnel's headers.
    pub fn finish(&self, index: usize, frame: &mut [u8]) {
        checksum::finish(&mut frame[self.inner.transport_offset..], self.checksum_field());
        for tunnel in self.tunnels.iter().rev() {
            tunnel.resize(frame, index);
            tunnel.finish_tunnel(&mut frame[tunnel.transport_offset..]);
        }
    }

    #[inline]
    fn checksum_field(&self) -> usize {
        if self.inner.protocol == ip::UDP { udp::CHECKSUM } else { tcp::CHECKSUM }
    }
}

impl Layer {
    /// `None` unless the packet is whole, and ends where its frame does.
    fn of(packet: &IpPacket, frame: &[u8]) -> Option<Self> {
        let ip::Transport { protocol, segment, address_sum } = packet.transport()?;
        (segment.end == frame.len() && !segment.is_empty()).then_some(Self {
            is_ipv4: packet.is_ipv4(),
            protocol,
            ip_offset: packet.offset,
            transport_offset: segment.start,
            address_sum,
        })
    }

    /// The next packet inside. Tunnels' headers vary, so it is known by a length that reaches the frame's end.
    fn tunnelled(&self, frame: &[u8], innermost_transport: usize) -> Option<Self> {
        let least_bytes = match self.protocol {
            ip::UDP => udp::HEADER_BYTES,
            GRE if frame[self.transport_offset] & GRE_HAS_CHECKSUM != 0 => GRE_CHECKSUM + 4,
            GRE => GRE_CHECKSUM,
            IPV4_IN_IP | IPV6_IN_IP => 0,
            _ => return None,
        };
        let offsets = self.transport_offset + least_bytes..innermost_transport.min(MOST_HEADER_BYTES);
        let mut candidates = offsets.filter_map(|offset| Self::of(&IpPacket::at(frame, offset)?, frame));
        candidates.find(|layer| {
            let is_known = matches!(layer.protocol, ip::TCP | ip::UDP | GRE | IPV4_IN_IP | IPV6_IN_IP);
            is_known && layer.transport_offset <= innermost_transport
        })
    }

    #[inline(always)]
    fn resize(&self, frame: &mut [u8], index: usize) {
        let packet_bytes = frame.len() - self.ip_offset;
        ip::resize(&mut frame[self.ip_offset..self.transport_offset], self.is_ipv4, packet_bytes, index);
    }

    #[inline(always)]
    fn pseudo_header(&self, segment: &[u8]) -> u16 {
        checksum::fold(checksum::pseudo_header(self.address_sum, self.protocol, segment.len()))
    }

    fn finish_tunnel(&self, segment: &mut [u8]) {
        if self.protocol == ip::UDP {
            put(segment, udp::LENGTH, segment.len() as u16);
            // Zero means that this tunnel has no checksums.
            if get(segment, udp::CHECKSUM) != 0 {
                put(segment, udp::CHECKSUM, self.pseudo_header(segment));
                checksum::finish(segment, udp::CHECKSUM);
            }
        } else if self.protocol == GRE && segment[0] & GRE_HAS_CHECKSUM != 0 {
            put(segment, GRE_CHECKSUM, 0);
            checksum::finish(segment, GRE_CHECKSUM);
        }
    }
}

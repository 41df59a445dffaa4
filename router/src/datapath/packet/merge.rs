//! Which segments may be merged. The rule is that cutting the result gives them back, byte for byte.

use super::checksum;
use super::fields::{get, ipv4, ipv6, put, tcp, udp};
use super::ip::{self, Header, IpPacket};
use super::virtio::{Merged, Protocol, VirtioHeader};

/// Linux's devices take merged frames of under 64 kB.
const LONGEST_MERGED_BYTES: usize = 65_535;
const PORTS_BYTES: usize = 4;
/// The flags that end a run.
const LAST_FLAGS: u8 = tcp::PSH | tcp::FIN;

/// The merged packets that a port's far end takes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Mergeable {
    /// Over IPv4, and over IPv6.
    pub tcp: [bool; 2],
    pub udp: [bool; 2],
    /// The longest IP packet that it would take singly.
    pub mtu: usize,
    pub most_segments: usize,
}

impl Mergeable {
    pub fn is_any(&self) -> bool {
        self.most_segments > 1 && (self.tcp.contains(&true) || self.udp.contains(&true))
    }
}

/// A quick look, which does not follow IPv6's extensions.
#[inline]
pub(crate) fn is_tcp(frame: &[u8]) -> bool {
    IpPacket::in_frame(frame).is_some_and(|packet| match packet.header {
        Header::V4(header) => header[9] == ip::TCP,
        Header::V6(header) => header[ipv6::NEXT_HEADER] == ip::TCP,
    })
}

/// A whole TCP or UDP packet, without IP options or extensions.
#[derive(Clone, Copy)]
pub(crate) struct Segment<'a> {
    frame: &'a [u8],
    protocol: Protocol,
    is_ipv4: bool,
    is_padded: bool,
    ip_offset: usize,
    transport_offset: usize,
    header_bytes: usize,
    address_sum: u64,
}

impl<'a> Segment<'a> {
    #[inline]
    pub fn in_frame(frame: &'a [u8]) -> Option<Self> {
        let packet = IpPacket::in_frame(frame)?;
        let ip::Transport { protocol, segment, address_sum } = packet.transport()?;
        let ip_bytes = if packet.is_ipv4() { ipv4::LEAST_HEADER_BYTES } else { ipv6::HEADER_BYTES };
        let (protocol, transport_bytes) = match protocol {
            ip::TCP => (Protocol::Tcp, tcp::header_bytes(&frame[segment.clone()])?),
            ip::UDP if segment.len() >= udp::HEADER_BYTES => (Protocol::Udp, udp::HEADER_BYTES),
            _ => return None,
        };
        (segment.start == packet.offset + ip_bytes).then_some(Self {
            frame,
            protocol,
            is_ipv4: packet.is_ipv4(),
            is_padded: segment.end < frame.len(),
            ip_offset: packet.offset,
            transport_offset: segment.start,
            header_bytes: segment.start + transport_bytes,
            address_sum,
        })
    }

    /// Whether it could be in a run. `was_cut` says that the router made it, and has not finished its checksum.
    ///
    /// Merging makes new checksums, which must not heal a corrupt packet. UDP is merged only if it came so.
    #[inline]
    pub fn can_merge(&self, was_cut: bool, far_end: &Mergeable) -> bool {
        let version = usize::from(!self.is_ipv4);
        let is_taken = match self.protocol {
            Protocol::Tcp => far_end.tcp[version] && self.flags() & !(LAST_FLAGS | tcp::ECE) == tcp::ACK,
            Protocol::Udp => far_end.udp[version] && was_cut,
        };
        let fits = self.frame.len() - self.ip_offset <= far_end.mtu;
        is_taken && fits && !self.is_padded && self.payload_bytes() > 0 && (was_cut || self.is_intact())
    }

    fn is_intact(&self) -> bool {
        let (header, segment) = self.frame[self.ip_offset..].split_at(self.transport_offset - self.ip_offset);
        let sum = checksum::pseudo_header(self.address_sum, ip::TCP, segment.len()) + checksum::sum(segment);
        checksum::fold(sum) == 0xffff && (!self.is_ipv4 || checksum::fold(checksum::sum(header)) == 0xffff)
    }

    #[inline(always)]
    fn payload_bytes(&self) -> usize {
        self.frame.len() - self.header_bytes
    }

    /// Zero for UDP.
    #[inline(always)]
    fn flags(&self) -> u8 {
        if self.protocol == Protocol::Tcp { self.frame[self.transport_offset + tcp::FLAGS] } else { 0 }
    }

    /// The addresses, and the ports behind them.
    #[inline(always)]
    fn flow(&self) -> &[u8] {
        let addresses = if self.is_ipv4 { ipv4::ADDRESSES } else { ipv6::ADDRESSES };
        &self.frame[self.ip_offset + addresses..self.transport_offset + PORTS_BYTES]
    }
}

/// Segments of one flow that can leave as one packet.
#[derive(Clone, Copy)]
pub(crate) struct Run<'a> {
    first: Segment<'a>,
    count: usize,
    payload_bytes: usize,
    last_flags: u8,
    is_ended: bool,
}

impl<'a> Run<'a> {
    /// Two VLAN tags, IPv6, and TCP with all its options.
    pub const LONGEST_HEADERS_BYTES: usize = 22 + 40 + 60;

    /// `first` [can merge](Segment::can_merge).
    #[inline]
    pub fn new(first: Segment<'a>) -> Self {
        let last_flags = first.flags() & LAST_FLAGS;
        Self { first, count: 1, payload_bytes: first.payload_bytes(), last_flags, is_ended: last_flags != 0 }
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    /// Those of each segment, and of the merged packet.
    #[inline]
    pub fn header_bytes(&self) -> usize {
        self.first.header_bytes
    }

    #[inline]
    pub fn frame_bytes(&self) -> usize {
        self.header_bytes() + self.payload_bytes
    }

    #[inline]
    pub fn is_of_flow(&self, segment: &Segment) -> bool {
        self.first.flow() == segment.flow()
    }

    /// Adds a segment of its flow that [can merge](Segment::can_merge), if that follows on.
    #[inline]
    pub fn extend(&mut self, next: &Segment, most_segments: usize) -> bool {
        let first = &self.first;
        let fits = !self.is_ended
            && self.count < most_segments
            && next.payload_bytes() <= first.payload_bytes()
            && self.frame_bytes() + next.payload_bytes() <= LONGEST_MERGED_BYTES;
        let is_alike = (next.protocol, next.ip_offset, next.header_bytes)
            == (first.protocol, first.ip_offset, first.header_bytes);
        if !(fits && is_alike && self.ip_follows(next) && self.transport_follows(next)) {
            return false;
        }
        self.last_flags = next.flags() & LAST_FLAGS;
        self.is_ended = self.last_flags != 0 || next.payload_bytes() < first.payload_bytes();
        self.count += 1;
        self.payload_bytes += next.payload_bytes();
        true
    }

    /// The Ethernet header is equal, and so is all of the IP header that cutting does not change. That includes ECN.
    #[inline(always)]
    fn ip_follows(&self, next: &Segment) -> bool {
        let (first, next, ip) = (self.first.frame, next.frame, self.first.ip_offset);
        let is_equal_at = |offset| get(first, ip + offset) == get(next, ip + offset);
        if !self.first.is_ipv4 {
            let length = ip + ipv6::PAYLOAD_LENGTH;
            return first[..length] == next[..length] && is_equal_at(ipv6::NEXT_HEADER);
        }
        let [first_id, next_id] = [first, next].map(|frame| get(frame, ip + ipv4::IDENTIFICATION));
        first[..ip + ipv4::LENGTH] == next[..ip + ipv4::LENGTH]
            && next_id == first_id.wrapping_add(self.count as u16)
            && is_equal_at(ipv4::FRAGMENT)
            && is_equal_at(ipv4::FRAGMENT + 2)
    }

    #[inline(always)]
    fn transport_follows(&self, next: &Segment) -> bool {
        if self.first.protocol == Protocol::Udp {
            return true;
        }
        let header = self.first.transport_offset..self.first.header_bytes;
        let (first, next) = (&self.first.frame[header.clone()], &next.frame[header]);
        tcp::sequence(next) == tcp::sequence(first).wrapping_add(self.payload_bytes as u32)
            && first[tcp::ACKNOWLEDGMENT..tcp::FLAGS] == next[tcp::ACKNOWLEDGMENT..tcp::FLAGS]
            && first[tcp::FLAGS] == next[tcp::FLAGS] & !LAST_FLAGS
            && get(first, tcp::WINDOW) == get(next, tcp::WINDOW)
            && first[tcp::URGENT_POINTER..] == next[tcp::URGENT_POINTER..]
    }

    /// Makes `headers` those of the merged packet, and gives its description. The segments' payloads follow them.
    pub fn write_headers(&self, headers: &mut Vec<u8>) -> VirtioHeader {
        let Segment { frame, protocol, is_ipv4, ip_offset, transport_offset, header_bytes, .. } = self.first;
        frame[..header_bytes].clone_into(headers);
        ip::resize(&mut headers[ip_offset..transport_offset], is_ipv4, self.frame_bytes() - ip_offset, 0);

        let transport = &mut headers[transport_offset..];
        let segment_bytes = self.frame_bytes() - transport_offset;
        let (number, field) = if protocol == Protocol::Tcp {
            transport[tcp::FLAGS] |= self.last_flags;
            (ip::TCP, tcp::CHECKSUM)
        } else {
            put(transport, udp::LENGTH, segment_bytes as u16);
            (ip::UDP, udp::CHECKSUM)
        };
        let pseudo_header = checksum::pseudo_header(self.first.address_sum, number, segment_bytes);
        put(transport, field, checksum::fold(pseudo_header));

        let merged = Merged { protocol, segment_bytes: self.first.payload_bytes() };
        VirtioHeader::describing(merged, is_ipv4, header_bytes, transport_offset, field)
    }
}

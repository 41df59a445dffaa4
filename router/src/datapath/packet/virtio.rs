//! The header by which virtio-net devices and packet sockets describe offloads: virtio 1.2, section 5.1.6.

use virtio_bindings::virtio_net::{
    VIRTIO_NET_HDR_F_NEEDS_CSUM as NEEDS_CHECKSUM, VIRTIO_NET_HDR_GSO_ECN as GSO_ECN,
    VIRTIO_NET_HDR_GSO_NONE as GSO_NONE, VIRTIO_NET_HDR_GSO_TCPV4 as GSO_TCPV4,
    VIRTIO_NET_HDR_GSO_TCPV6 as GSO_TCPV6, VIRTIO_NET_HDR_GSO_UDP_L4 as GSO_UDP,
};

use super::checksum;

/// What a merged packet holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Tcp,
    Udp,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Merged {
    pub protocol: Protocol,
    /// The payload of each segment but the last.
    pub segment_bytes: usize,
}

/// Without `num_buffers`, which a packet socket does not have.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct VirtioHeader(pub [u8; Self::BYTES]);

impl VirtioHeader {
    pub const BYTES: usize = 10;

    const FLAGS: usize = 0;
    const GSO_TYPE: usize = 1;
    const HEADER_LENGTH: usize = 2;
    const GSO_SIZE: usize = 4;
    const CHECKSUM_START: usize = 6;
    const CHECKSUM_OFFSET: usize = 8;

    /// For a merged packet whose checksum, `field` bytes after `start`, is unfinished.
    pub fn describing(
        merged: Merged,
        is_ipv4: bool,
        header_bytes: usize,
        start: usize,
        field: usize,
    ) -> Self {
        let mut header = Self::default();
        header.0[Self::FLAGS] = NEEDS_CHECKSUM as u8;
        header.0[Self::GSO_TYPE] = match merged.protocol {
            Protocol::Tcp if is_ipv4 => GSO_TCPV4,
            Protocol::Tcp => GSO_TCPV6,
            Protocol::Udp => GSO_UDP,
        } as u8;
        header.put(Self::HEADER_LENGTH, header_bytes);
        header.put(Self::GSO_SIZE, merged.segment_bytes);
        header.put(Self::CHECKSUM_START, start);
        header.put(Self::CHECKSUM_OFFSET, field);
        header
    }

    #[inline(always)]
    pub fn is_merged(&self) -> bool {
        u32::from(self.0[Self::GSO_TYPE]) != GSO_NONE
    }

    /// `None` for a single packet, for a size of zero, and for a kind that is not known.
    pub fn merged(&self) -> Option<Merged> {
        let protocol = match u32::from(self.0[Self::GSO_TYPE]) & !GSO_ECN {
            GSO_TCPV4 | GSO_TCPV6 => Protocol::Tcp,
            GSO_UDP => Protocol::Udp,
            _ => return None,
        };
        let segment_bytes = self.get(Self::GSO_SIZE);
        (segment_bytes > 0).then_some(Merged { protocol, segment_bytes })
    }

    /// Where the bytes begin that an unfinished checksum covers.
    #[inline(always)]
    pub fn checksum_start(&self) -> Option<usize> {
        (u32::from(self.0[Self::FLAGS]) & NEEDS_CHECKSUM != 0).then(|| self.get(Self::CHECKSUM_START))
    }

    /// For a frame that has had bytes put in before its IP header.
    pub fn shift(&mut self, bytes: usize) {
        self.put(Self::CHECKSUM_START, self.get(Self::CHECKSUM_START) + bytes);
    }

    /// Does what is asked for a single packet. False if the checksum would lie outside it.
    #[inline(always)]
    pub fn finish_checksum(&self, frame: &mut [u8]) -> bool {
        let Some(start) = self.checksum_start() else { return true };
        let field = self.get(Self::CHECKSUM_OFFSET);
        let covered = frame.get_mut(start..).filter(|covered| field + 2 <= covered.len());
        covered.map(|covered| checksum::finish(covered, field)).is_some()
    }

    #[inline(always)]
    fn get(&self, offset: usize) -> usize {
        u16::from_le_bytes([self.0[offset], self.0[offset + 1]]).into()
    }

    fn put(&mut self, offset: usize, value: usize) {
        self.0[offset..offset + 2].copy_from_slice(&(value as u16).to_le_bytes());
    }
}

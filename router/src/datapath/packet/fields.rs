//! Where the fields of headers lie, and how to read and write them.

/// RFC 9293, section 3.1.
pub mod tcp {
    pub const LEAST_HEADER_BYTES: usize = 20;
    pub const SEQUENCE: usize = 4;
    pub const ACKNOWLEDGMENT: usize = 8;
    pub const DATA_OFFSET: usize = 12;
    pub const FLAGS: usize = 13;
    pub const WINDOW: usize = 14;
    pub const CHECKSUM: usize = 16;
    pub const URGENT_POINTER: usize = 18;

    pub const FIN: u8 = 0x01;
    pub const PSH: u8 = 0x08;
    pub const ACK: u8 = 0x10;
    pub const ECE: u8 = 0x40;
    pub const CWR: u8 = 0x80;

    /// `None` unless `segment` holds its whole header.
    #[inline]
    pub fn header_bytes(segment: &[u8]) -> Option<usize> {
        let bytes = usize::from(segment.get(DATA_OFFSET)? >> 4) * 4;
        (LEAST_HEADER_BYTES..=segment.len()).contains(&bytes).then_some(bytes)
    }

    #[inline]
    pub fn sequence(header: &[u8]) -> u32 {
        u32::from(super::get(header, SEQUENCE)) << 16 | u32::from(super::get(header, SEQUENCE + 2))
    }
}

/// RFC 768.
pub mod udp {
    pub const HEADER_BYTES: usize = 8;
    pub const LENGTH: usize = 4;
    pub const CHECKSUM: usize = 6;
}

/// RFC 791.
pub mod ipv4 {
    pub const LEAST_HEADER_BYTES: usize = 20;
    pub const LENGTH: usize = 2;
    pub const IDENTIFICATION: usize = 4;
    pub const FRAGMENT: usize = 6;
    pub const CHECKSUM: usize = 10;
    pub const ADDRESSES: usize = 12;
}

/// RFC 8200.
pub mod ipv6 {
    pub const HEADER_BYTES: usize = 40;
    pub const PAYLOAD_LENGTH: usize = 4;
    pub const NEXT_HEADER: usize = 6;
    pub const ADDRESSES: usize = 8;
}

#[inline(always)]
pub fn get(bytes: &[u8], offset: usize) -> u16 {
    u16::from_be_bytes([bytes[offset], bytes[offset + 1]])
}

#[inline(always)]
pub fn put(bytes: &mut [u8], offset: usize, value: u16) {
    bytes[offset..offset + 2].copy_from_slice(&value.to_be_bytes());
}

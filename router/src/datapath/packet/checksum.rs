//! The Internet checksum (RFC 1071).

use super::fields::{put, udp};

/// The unfolded sum of `bytes`, in the machine's byte order. Sums of even-length parts may be added.
#[inline]
pub fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let widen = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    words.iter().map(widen).sum::<u64>() + widen(&last)
}

/// The [`sum`] of a pseudo-header, given that of its addresses.
#[inline]
pub fn pseudo_header(address_sum: u64, protocol: u8, segment_bytes: usize) -> u64 {
    let [length_high, length_low] = (segment_bytes as u16).to_be_bytes();
    address_sum + sum(&[0, protocol, length_high, length_low])
}

/// The 16-bit one's complement sum that a [`sum`] stands for.
#[inline]
pub fn fold(sum: u64) -> u16 {
    u16::from_be(carry_around(sum))
}

/// Completes the checksum at `field`, which holds the pseudo-header's share of the sum.
#[inline]
pub fn finish(segment: &mut [u8], field: usize) {
    let finished = match !fold(sum(segment)) {
        // RFC 768: zero would mean that there is no checksum.
        0 if field == udp::CHECKSUM => 0xffff,
        finished => finished,
    };
    put(segment, field, finished);
}

/// The checksum after one 16-bit word has changed: RFC 1624, eq. 3.
#[inline]
pub fn update(checksum: u16, before: u16, after: u16) -> u16 {
    !carry_around(u64::from(!checksum) + u64::from(!before) + u64::from(after))
}

#[inline]
fn carry_around(sum: u64) -> u16 {
    // Adding a number to itself rotated by half leaves the halves' sum, carry included, on top.
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rfc_1071_section_3() {
        assert_eq!(fold(sum(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7])), 0xddf2);
    }

    #[test]
    fn rfc_1624_section_4() {
        assert_eq!(update(0xdd2f, 0x5555, 0x3285), 0x0000);
    }
}

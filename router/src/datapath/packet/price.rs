//! The price header: the first twelve bytes of a UDP payload, `NRWP` and then a big-endian IEEE 754 double.

use super::checksum;
use super::ip::{self, IpPacket, Transport};

/// What a priced payload begins with.
pub const PRICE_MAGIC: [u8; 4] = *b"NRWP";

/// Adds `price` to that of a UDP packet for `port`, keeping its checksum valid. Returns whether it did.
///
/// A fragment is left alone, as is a packet without the header or whose price is negative or not finite.
pub fn add_price(frame: &mut [u8], port: u16, price: f64) -> bool {
    let Some(Transport { protocol: ip::UDP, segment, .. }) =
        IpPacket::in_frame(frame).and_then(|packet| packet.transport())
    else {
        return false;
    };
    let Some(start) = frame[segment].first_chunk_mut::<20>() else { return false };
    let word = |at: usize| u16::from_be_bytes([start[at], start[at + 1]]);
    let before = f64::from_be_bytes(std::array::from_fn(|at| start[12 + at]));
    if word(2) != port
        || word(4) < 20
        || start[8..12] != PRICE_MAGIC
        || !(before >= 0.0 && before.is_finite())
    {
        return false;
    }
    let after = (before + price).min(f64::MAX).to_be_bytes();
    let sums = [&start[12..], &after].map(|bytes| checksum::fold(checksum::sum(bytes)));
    // RFC 768: zero means that there is no checksum, and a sum of zero is sent as all ones.
    let sum = match word(6) {
        0 => 0,
        stored => Some(checksum::update(stored, sums[0], sums[1])).filter(|&sum| sum != 0).unwrap_or(0xffff),
    };
    start[6..8].copy_from_slice(&sum.to_be_bytes());
    start[12..].copy_from_slice(&after);
    true
}

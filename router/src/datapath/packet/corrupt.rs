//! Damages a packet so that its receiver notices.

use super::fields::get;
use super::ip::IpPacket;
use super::{checksum_field, unfinished_field};

/// The ports are spared, like the addresses, so that the packet is still counted for its flow.
const SPARED_BYTES: usize = 4;

/// Flips one bit of an IP packet's payload, at `place` from 0 to 1. Returns whether it did.
///
/// Other frames are left alone. ARP has no checksum, so a host would believe the damage.
pub fn flip_bit(frame: &mut [u8], place: f64) -> bool {
    let Some(packet) = IpPacket::in_frame(frame) else { return false };
    let Some(transport) = packet.transport() else { return false };
    let field = checksum_field(transport.protocol, transport.segment.len())
        .map(|field| transport.segment.start + field);
    let payload = packet.fragment().map_or(transport.segment, |fragment| fragment.data);
    let start = if payload.len() > SPARED_BYTES { payload.start + SPARED_BYTES } else { payload.start };
    let bits = 8 * (payload.end - start);
    if bits == 0 {
        return false;
    }
    let chosen = 8 * start + ((place * bits as f64) as usize).min(bits - 1);
    let had_checksum = field.is_some_and(|field| get(frame, field) != 0);
    // A later router would finish a checksum that looks unfinished, and UDP takes zero for none. Each rules out at
    // most one of the field's own bits.
    let fallbacks = field.into_iter().flat_map(|field| 8 * field..8 * field + 3);
    for bit in std::iter::once(chosen).chain(fallbacks) {
        frame[bit / 8] ^= 1 << (bit % 8);
        let looks_unfinished =
            IpPacket::in_frame(frame).is_some_and(|packet| unfinished_field(&packet, frame).is_some());
        let looks_absent = had_checksum && field.is_some_and(|field| get(frame, field) == 0);
        if !looks_unfinished && !looks_absent {
            return true;
        }
        frame[bit / 8] ^= 1 << (bit % 8);
    }
    false
}

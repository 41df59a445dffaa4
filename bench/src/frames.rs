//! Test traffic.

use etherparse::{IpEcn, IpHeaders, IpNumber, Ipv4Header, PacketBuilder};

const HEADERS_BYTES: usize = 14 + 20 + 8;

/// An ECN-capable UDP frame of `frame_bytes` with valid checksums, addressed to no host.
///
/// Its last eight bytes hold `number`.
pub fn udp_frame(frame_bytes: usize, number: u64) -> anyhow::Result<Vec<u8>> {
    let mut payload = vec![0; frame_bytes.saturating_sub(HEADERS_BYTES + 8)];
    payload.extend(number.to_be_bytes());
    let mut header = Ipv4Header::new(0, 64, IpNumber::UDP, [198, 19, 0, 1], [198, 19, 0, 2])?;
    header.ecn = IpEcn::Ect0;
    let mut frame = Vec::with_capacity(frame_bytes);
    PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2])
        .ip(IpHeaders::Ipv4(header, Default::default()))
        .udp(9, 9)
        .write(&mut frame, &payload)?;
    Ok(frame)
}

//! Cuts and merges any bytes at all.

use std::io;

use narrows_formats::budget::{BATCH, Geometry, MOST_SEGMENTS};

use super::{Merger, Unpacker};
use crate::datapath::frames::{Arena, Depot, Frame, Pool};
use crate::datapath::packet::{Mergeable, VirtioHeader};

pub(super) const TAKES_ALL: Mergeable =
    Mergeable { tcp: [true; 2], udp: [true; 2], mtu: 1500, most_segments: usize::MAX };
pub(super) const CHUNK_BYTES: usize = 2048;

/// The packets that leave for these frames, each with its description.
pub(super) fn merge(frames: &mut [Frame], far_end: &Mergeable) -> Vec<(VirtioHeader, Vec<u8>)> {
    match Merger::new().plan(frames, far_end) {
        Some(packets) => packets
            .iter()
            .map(|packet| (packet.description, packet.parts(frames).flatten().copied().collect()))
            .collect(),
        None => frames.iter().map(|frame| (VirtioHeader::default(), frame.bytes().to_vec())).collect(),
    }
}

/// A packet's frames, as they would be on a wire.
pub(super) fn wire_frames(header: VirtioHeader, mut packet: &[u8], pool: &mut Pool) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    let _ = Unpacker::new(false, CHUNK_BYTES).unpack(header, &mut packet, &mut frames, pool);
    let bytes = frames.iter().map(|frame| frame.bytes().to_vec()).collect();
    frames.into_iter().for_each(|frame| pool.put(frame));
    bytes
}

/// `bytes` are a virtio-net header and its packet. It panics unless merging the packet's segments, and cutting
/// them again, gives the same wire frames as cutting it once.
pub fn cut_and_merge(bytes: &[u8]) -> io::Result<()> {
    let Some((&header, mut packet)) = bytes.split_first_chunk() else { return Ok(()) };
    let geometry = Geometry { chunk_bytes: CHUNK_BYTES, frames: MOST_SEGMENTS + BATCH, jumbo_frames: 0 };
    let mut arena = Arena::new(geometry, false)?;
    let mut pool = Depot::new(&mut arena).sole_pool();
    let expected = wire_frames(VirtioHeader(header), packet, &mut pool);

    let mut frames = Vec::new();
    let _ =
        Unpacker::new(true, CHUNK_BYTES).unpack(VirtioHeader(header), &mut packet, &mut frames, &mut pool);
    let packets = Vec::from_iter(frames.chunks_mut(BATCH).flat_map(|batch| merge(batch, &TAKES_ALL)));
    let found = packets.iter().flat_map(|(header, packet)| wire_frames(*header, packet, &mut pool));
    assert!(found.eq(expected), "merging changed the frames");
    Ok(())
}

//! Makes wire packets of what arrives. Each payload is copied once, straight to its place in its own frame.

use narrows_formats::budget::MOST_SEGMENTS;

use crate::datapath::frames::{Frame, Metadata, Pool};
use crate::datapath::packet::{
    Cut, ETHERNET_HEADER_BYTES, MOST_HEADER_BYTES, TAGGED_HEADER_BYTES, VirtioHeader, is_ecn_capable,
};

/// The longest IPv6 packet, in its frame.
pub(crate) const LONGEST_PACKET_BYTES: usize = TAGGED_HEADER_BYTES + 40 + 65_535;

/// A packet, wherever its port has it.
pub(crate) trait Arrival {
    fn len_bytes(&self) -> usize;

    /// Fills `start` with its first bytes. False if they cannot be had.
    fn read_start(&mut self, start: &mut [u8]) -> bool;

    /// Fills `payloads` with all that follows its headers. False if that cannot be had.
    fn read_payloads<'a>(
        &mut self,
        header_bytes: usize,
        payloads: impl Iterator<Item = &'a mut [u8]>,
    ) -> bool;
}

/// A packet in the router's own memory.
impl Arrival for &[u8] {
    fn len_bytes(&self) -> usize {
        self.len()
    }

    #[inline]
    fn read_start(&mut self, start: &mut [u8]) -> bool {
        self.get(..start.len()).map(|bytes| start.copy_from_slice(bytes)).is_some()
    }

    #[inline]
    fn read_payloads<'a>(
        &mut self,
        header_bytes: usize,
        mut payloads: impl Iterator<Item = &'a mut [u8]>,
    ) -> bool {
        let mut rest = self.get(header_bytes..).unwrap_or_default();
        payloads.all(|payload| {
            rest.split_off(..payload.len()).map(|bytes| payload.copy_from_slice(bytes)).is_some()
        })
    }
}

pub(crate) struct Unpacker {
    /// Whether the way out may merge segments again, and so may never need their checksums.
    leaves_checksums: bool,
    longest_frame_bytes: usize,
    /// As long as any packet, for parsing. Only the headers are filled in.
    start: Box<[u8]>,
}

impl Unpacker {
    pub fn new(leaves_checksums: bool, longest_frame_bytes: usize) -> Self {
        Self { leaves_checksums, longest_frame_bytes, start: vec![0; LONGEST_PACKET_BYTES].into() }
    }

    /// Appends up to [`MOST_SEGMENTS`] frames that are ready for a link, or says how many were lost.
    #[inline(always)]
    pub fn unpack<'arena>(
        &mut self,
        header: VirtioHeader,
        arrival: &mut impl Arrival,
        batch: &mut Vec<Frame<'arena>>,
        pool: &mut Pool<'arena>,
    ) -> Result<(), u64> {
        if header.is_merged() {
            return self.cut(header, arrival, batch, pool);
        }
        let len_bytes = arrival.len_bytes();
        if !(ETHERNET_HEADER_BYTES as usize..=self.longest_frame_bytes).contains(&len_bytes) {
            return Err(1);
        }
        let mut frame = pool.take(len_bytes).ok_or(1u64)?;
        if !(arrival.read_start(frame.bytes_mut()) && header.finish_checksum(frame.bytes_mut())) {
            pool.put(frame);
            return Err(1);
        }
        frame.add_metadata(Metadata::capable(is_ecn_capable(frame.bytes())));
        batch.push(frame);
        Ok(())
    }

    #[inline(never)]
    fn cut<'arena>(
        &mut self,
        header: VirtioHeader,
        arrival: &mut impl Arrival,
        batch: &mut Vec<Frame<'arena>>,
        pool: &mut Pool<'arena>,
    ) -> Result<(), u64> {
        let merged = header.merged().ok_or(1u64)?;
        let len_bytes = arrival.len_bytes();
        let estimate = len_bytes.div_ceil(merged.segment_bytes) as u64;
        let start = self.start.get_mut(..len_bytes).ok_or(estimate)?;
        if !arrival.read_start(&mut start[..len_bytes.min(MOST_HEADER_BYTES)]) {
            return Err(1);
        }
        let cut = Cut::new(start, merged, header.checksum_start());
        let cut = cut.filter(|cut| cut.header_bytes() <= MOST_HEADER_BYTES).ok_or(1u64)?;
        if cut.count() > MOST_SEGMENTS || cut.frame_bytes(0) > self.longest_frame_bytes {
            return Err(cut.count() as u64);
        }

        let first = batch.len();
        batch.extend((0..cut.count()).map_while(|index| pool.take(cut.frame_bytes(index))));
        let frames = &mut batch[first..];
        let has_frames = frames.len() == cut.count();
        let payloads = frames.iter_mut().map(|frame| &mut frame.bytes_mut()[cut.header_bytes()..]);
        if !(has_frames && arrival.read_payloads(cut.header_bytes(), payloads)) {
            batch.drain(first..).for_each(|frame| pool.put(frame));
            return Err(cut.count() as u64);
        }

        let is_unfinished = self.leaves_checksums && !cut.is_tunnelled();
        let metadata = Metadata::capable(is_ecn_capable(start)).union(Metadata::unfinished(is_unfinished));
        for (index, frame) in frames.iter_mut().enumerate() {
            cut.write_headers(index, frame.bytes_mut());
            if !is_unfinished {
                cut.finish(index, frame.bytes_mut());
            }
            frame.add_metadata(metadata);
        }
        Ok(())
    }
}

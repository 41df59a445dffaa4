//! One mapping, cut into chunks.
//!
//! Every `unsafe` block rests on one rule: a chunk is behind exactly one [`Frame`], or is marked in
//! exactly one [`Loans`] while the kernel has it.

use std::io;
use std::marker::PhantomData;
use std::ptr::NonNull;

use memmap2::{Advice, MmapOptions, MmapRaw};
use narrows_aqm::rules::FlowKey;
use narrows_aqm::{Ecn, Packet, Probability, TcpSegment};
use narrows_formats::budget::Geometry;

use super::Metadata;
use crate::datapath::packet::{add_price, flow_key, mark_congestion};

const HUGE_PAGE_BYTES: usize = 2 << 20;

pub(crate) struct Arena {
    mapping: MmapRaw,
    geometry: Geometry,
}

impl Arena {
    /// Without `huge_pages` from the reserved pool, it asks for transparent ones.
    pub fn new(geometry: Geometry, huge_pages: bool) -> io::Result<Self> {
        let mut options = MmapOptions::new();
        options.len(geometry.bytes().next_multiple_of(HUGE_PAGE_BYTES));
        if huge_pages {
            options.huge(Some(HUGE_PAGE_BYTES.ilog2() as u8));
        }
        let mapping = MmapRaw::from(options.map_anon()?);
        // These only save time. A fork would have to copy every pinned page, and a page fault would stall a worker.
        let _ =
            [Advice::HugePage, Advice::DontFork, Advice::PopulateWrite].map(|advice| mapping.advise(advice));
        Ok(Self { mapping, geometry })
    }

    /// Every frame. The borrow lasts as long as they do, so they are handed out only once.
    pub fn frames(&mut self) -> (Region<'_>, impl Iterator<Item = Frame<'_>>) {
        let start = NonNull::new(self.mapping.as_mut_ptr()).expect("a mapping is never at null");
        let region = Region { start, geometry: self.geometry, arena: PhantomData };
        let Geometry { chunk_bytes, frames, .. } = self.geometry;
        let chunks = (0..frames).chain((frames..self.geometry.chunks()).step_by(Geometry::JUMBO_CHUNKS));
        // SAFETY: each chunk lies in the mapping and is named once, and no earlier frame is alive.
        (region, chunks.map(move |chunk| unsafe { region.frame(chunk * chunk_bytes, 0) }))
    }
}

/// Where an arena lies. It gives no access to the bytes.
#[derive(Clone, Copy)]
pub(crate) struct Region<'arena> {
    start: NonNull<u8>,
    geometry: Geometry,
    arena: PhantomData<&'arena Arena>,
}

// SAFETY: the pointer is used only to make frames, each of which has its bytes to itself.
unsafe impl Send for Region<'_> {}
// SAFETY: likewise.
unsafe impl Sync for Region<'_> {}

impl<'arena> Region<'arena> {
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// For registering with the kernel.
    pub fn address(&self) -> u64 {
        self.start.as_ptr().expose_provenance() as u64
    }

    #[inline]
    pub fn is_jumbo(&self, frame: &Frame) -> bool {
        self.offset_of(frame) >= self.geometry.frames * self.geometry.chunk_bytes
    }

    /// Makes a free frame `len_bytes` long, which must fit. It ends in the last of its chunks.
    #[inline]
    pub fn resize(&self, frame: Frame<'arena>, len_bytes: usize) -> Frame<'arena> {
        let chunk_bytes = self.geometry.chunk_bytes;
        let (last_chunk, chunks) = (self.last_chunk(&frame), len_bytes.div_ceil(chunk_bytes).max(1));
        assert!(last_chunk < self.geometry.chunks());
        assert!(chunks <= if self.is_jumbo(&frame) { Geometry::JUMBO_CHUNKS } else { 1 });
        // SAFETY: as just checked, the bytes lie in the chunks of `frame`, which is consumed.
        unsafe { self.frame((last_chunk + 1 - chunks) * chunk_bytes, len_bytes) }
    }

    /// Lengthens a short frame with zeros, to `len_bytes` or to the end of its chunk.
    #[cold]
    pub fn pad(&self, frame: Frame<'arena>, len_bytes: usize) -> Frame<'arena> {
        let (offset, old_bytes) = (self.offset_of(&frame), frame.bytes().len());
        assert!(offset < self.geometry.bytes());
        let room_bytes = self.geometry.chunk_bytes - offset % self.geometry.chunk_bytes;
        // SAFETY: the new bytes lie in the first chunk of `frame`, which is consumed.
        let mut padded = unsafe { self.frame(offset, len_bytes.min(room_bytes).max(old_bytes)) };
        padded.bytes_mut()[old_bytes..].fill(0);
        padded
    }

    /// Reaches into a frame as the kernel would.
    ///
    /// # Safety
    /// The bytes lie in a frame that is on loan to the caller.
    #[inline]
    pub unsafe fn with_lent_bytes(&self, offset: u64, len_bytes: usize, access: impl FnOnce(&mut [u8])) {
        // SAFETY: no other handle to a lent frame exists, and this one ends here.
        access(unsafe { self.frame(offset as usize, len_bytes) }.bytes_mut());
    }

    #[inline]
    fn offset_of(&self, frame: &Frame) -> usize {
        frame.start.addr().get().wrapping_sub(self.start.addr().get())
    }

    #[inline]
    fn chunk_at(&self, offset: usize) -> usize {
        offset >> self.geometry.chunk_bytes.trailing_zeros()
    }

    #[inline]
    fn last_chunk(&self, frame: &Frame) -> usize {
        let chunk = self.chunk_at(self.offset_of(frame));
        match chunk.checked_sub(self.geometry.frames) {
            None => chunk,
            Some(beyond) => chunk + Geometry::JUMBO_CHUNKS - 1 - beyond % Geometry::JUMBO_CHUNKS,
        }
    }

    /// # Safety
    /// The bytes lie in one frame's chunks, which nothing else holds.
    #[inline]
    unsafe fn frame(&self, offset: usize, len_bytes: usize) -> Frame<'arena> {
        // SAFETY: the offset is inside the mapping.
        let start = unsafe { self.start.add(offset) };
        Frame { start, word: u64::from(len_bytes as u16), arena: PhantomData }
    }
}

/// The only handle to one frame's memory. It is two words, so that it moves in registers.
pub(crate) struct Frame<'arena> {
    start: NonNull<u8>,
    /// The length in the low 16 bits, and [`Metadata`] above them.
    word: u64,
    arena: PhantomData<&'arena mut [u8]>,
}

// SAFETY: a frame has its bytes to itself, as a `&mut [u8]` would.
unsafe impl Send for Frame<'_> {}

impl Frame<'_> {
    #[inline]
    pub fn metadata(&self) -> Metadata {
        Metadata(self.word)
    }

    #[inline]
    pub fn add_metadata(&mut self, metadata: Metadata) {
        self.word |= metadata.0 & !u64::from(u16::MAX);
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the bytes lie in the arena, which outlives the frame, and are this frame's alone.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), (self.word as u16).into()) }
    }

    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and `self` stays borrowed.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), (self.word as u16).into()) }
    }
}

impl Packet for Frame<'_> {
    #[inline]
    fn len_bytes(&self) -> u32 {
        (self.word as u16).into()
    }

    #[inline]
    fn mark(&mut self) -> bool {
        let is_marked = mark_congestion(self.bytes_mut());
        self.add_metadata(Metadata::marked(is_marked));
        is_marked
    }

    fn ecn(&self) -> Ecn {
        crate::datapath::packet::ecn(self.bytes())
    }

    fn tcp(&self) -> Option<TcpSegment> {
        crate::datapath::packet::tcp_segment(self.bytes())
    }

    fn flow(&self) -> Option<FlowKey> {
        flow_key(self.bytes())
    }

    fn add_price(&mut self, udp_port: u16, price: f64) {
        add_price(self.bytes_mut(), udp_port, price);
    }

    #[inline]
    fn note_probability(&mut self, probability: Probability) {
        self.word &= u64::from(u32::MAX);
        self.add_metadata(Metadata::judged_by(probability.get() as f32));
    }
}

/// The frames that one socket has, each marked by its last chunk. The kernel never returns those of a
/// socket that closes, and a descriptor for any other chunk is not believed.
pub(crate) struct Loans<'arena> {
    region: Region<'arena>,
    bits: Vec<u64>,
}

impl<'arena> Loans<'arena> {
    pub fn new(region: Region<'arena>) -> Self {
        Self { region, bits: vec![0; region.geometry.chunks().div_ceil(64)] }
    }

    pub fn count(&self) -> usize {
        self.bits.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Gives up a frame, and returns its offset for the kernel.
    #[inline]
    pub fn lend(&mut self, frame: Frame<'arena>) -> u64 {
        let chunk = self.region.last_chunk(&frame);
        assert!(chunk < self.region.geometry.chunks());
        self.bits[chunk / 64] |= 1 << (chunk % 64);
        self.region.offset_of(&frame) as u64
    }

    /// The frame that ends in the chunk at `offset`, if it is on loan here.
    ///
    /// # Safety
    /// The kernel has finished with that frame.
    #[inline]
    pub unsafe fn redeem(&mut self, offset: u64, len_bytes: usize) -> Option<Frame<'arena>> {
        let (offset, chunk_bytes) = (offset as usize, self.region.geometry.chunk_bytes);
        let chunk = self.region.chunk_at(offset);
        let (word, bit) = (self.bits.get_mut(chunk / 64)?, 1 << (chunk % 64));
        if *word & bit == 0 {
            return None;
        }
        *word &= !bit;
        let len_bytes = len_bytes.min(chunk_bytes - (offset & (chunk_bytes - 1)));
        // SAFETY: the chunk was lent here and no longer is, and the length stays inside it.
        Some(unsafe { self.region.frame(offset, len_bytes) })
    }

    /// Every frame still on loan.
    ///
    /// # Safety
    /// The socket is closed, and its device has let go of it.
    pub unsafe fn recall(mut self) -> impl Iterator<Item = Frame<'arena>> {
        let geometry = self.region.geometry;
        // SAFETY: the kernel has finished with them all.
        (0..geometry.chunks())
            .filter_map(move |chunk| unsafe { self.redeem((chunk * geometry.chunk_bytes) as u64, 0) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loan_comes_back_once_and_a_jumbo_one_with_its_last_chunk() {
        let mut arena =
            Arena::new(Geometry { chunk_bytes: 4096, frames: 2, jumbo_frames: 2 }, false).unwrap();
        let (region, frames) = arena.frames();
        let mut loans = Loans::new(region);
        let offsets: Vec<_> = frames
            .zip([60, 4096, 5000, 9000])
            .map(|(frame, bytes)| loans.lend(region.resize(frame, bytes)))
            .collect();
        assert_eq!(offsets, [0, 4096, 3 * 4096, 5 * 4096]);
        // SAFETY: no kernel is involved.
        let mut redeem = |offset| unsafe { loans.redeem(offset, 9999) }.map(|frame| frame.len_bytes());
        let answers = [256, 256, 3 * 4096, 4 * 4096, u64::MAX].map(&mut redeem);
        assert_eq!(answers, [Some(3840), None, None, Some(4096), None]);
        // SAFETY: likewise.
        let rest: Vec<_> = unsafe { loans.recall() }.map(|frame| region.is_jumbo(&frame)).collect();
        assert_eq!(rest, [false, true]);
    }
}

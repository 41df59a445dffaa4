//! One mapping, cut into chunks.
//!
//! Every `unsafe` block rests on one rule: a chunk is behind exactly one [`Frame`], or is marked in
//! exactly one [`Loans`](super::Loans) while the kernel has it.

use std::io;
use std::marker::PhantomData;
use std::ptr::NonNull;

use memmap2::{Advice, MmapOptions, MmapRaw};
use narrows_formats::budget::Geometry;

use super::metadata::Metadata;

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
    #[inline(always)]
    pub fn resize(&self, frame: Frame<'arena>, len_bytes: usize) -> Frame<'arena> {
        let chunk_bytes = self.geometry.chunk_bytes;
        let last_chunk = self.last_chunk(&frame);
        let chunks = self.chunk_at(len_bytes.saturating_sub(1)) + 1;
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
    pub(super) fn offset_of(&self, frame: &Frame) -> usize {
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
    pub(super) unsafe fn frame(&self, offset: usize, len_bytes: usize) -> Frame<'arena> {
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
    pub(super) fn remove_metadata(&mut self, metadata: Metadata) {
        self.word &= !metadata.0 | u64::from(u16::MAX);
    }

    #[inline]
    pub fn len_bytes(&self) -> u32 {
        (self.word as u16).into()
    }

    #[inline]
    pub(super) fn set_probability(&mut self, probability: f32) {
        self.word &= u64::from(u32::MAX);
        self.add_metadata(Metadata::judged_by(probability));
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

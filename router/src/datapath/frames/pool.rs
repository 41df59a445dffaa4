//! The frames that are not in use.

use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use narrows_formats::budget::POOL_FRAMES;

use super::{Arena, Frame, Region};

/// Single chunks, and jumbo frames.
const KINDS: usize = 2;

/// The free frames that no thread has near it.
#[derive(Clone)]
pub(crate) struct Depot<'arena> {
    pub region: Region<'arena>,
    free: Arc<[ArrayQueue<Frame<'arena>>; KINDS]>,
}

impl<'arena> Depot<'arena> {
    pub fn new(arena: &'arena mut Arena) -> Self {
        let (region, frames) = arena.frames();
        let counts = [region.geometry().frames, region.geometry().jumbo_frames];
        let depot = Self { region, free: Arc::new(counts.map(|count| ArrayQueue::new(count.max(1)))) };
        frames.for_each(|frame| depot.put(frame));
        depot
    }

    pub fn put(&self, frame: Frame<'arena>) {
        // There is room for every frame.
        let _ = self.free[usize::from(self.region.is_jumbo(&frame))].push(frame);
    }

    /// The frames that are not here. A pool's come back when it is dropped.
    pub fn frames_out(&self) -> usize {
        let geometry = self.region.geometry();
        geometry.frames + geometry.jumbo_frames - self.free.iter().map(ArrayQueue::len).sum::<usize>()
    }

    /// A pool that keeps all that it is given, for a thread that works alone.
    pub fn sole_pool(&self) -> Pool<'arena> {
        self.pool_keeping([0, 1].map(|kind| self.free[kind].capacity()))
    }

    /// A pool that keeps no more than [`POOL_FRAMES`] of each kind.
    pub fn shared_pool(&self) -> Pool<'arena> {
        self.pool_keeping([POOL_FRAMES; KINDS])
    }

    fn pool_keeping(&self, most: [usize; KINDS]) -> Pool<'arena> {
        Pool { depot: self.clone(), near: most.map(Vec::with_capacity) }
    }
}

/// One thread's free frames: stacks, so that the frames in use are few and stay in the cache.
pub(crate) struct Pool<'arena> {
    depot: Depot<'arena>,
    near: [Vec<Frame<'arena>>; KINDS],
}

impl<'arena> Pool<'arena> {
    /// Up to `most` single chunks, of no particular length.
    #[inline(always)]
    pub fn take_chunks(&mut self, most: usize) -> impl ExactSizeIterator<Item = Frame<'arena>> {
        let near = &mut self.near[0];
        if near.len() < most {
            Self::top_up(near, &self.depot.free[0], most);
        }
        near.drain(near.len().saturating_sub(most)..).rev()
    }

    #[cold]
    fn top_up(near: &mut Vec<Frame<'arena>>, free: &ArrayQueue<Frame<'arena>>, wanted: usize) {
        let missing = wanted.min(near.capacity()) - near.len();
        near.extend(std::iter::from_fn(|| free.pop()).take(missing));
    }

    /// A frame of this length, if one fits and is free.
    #[inline(always)]
    pub fn take(&mut self, len_bytes: usize) -> Option<Frame<'arena>> {
        let region = self.depot.region;
        if len_bytes > region.geometry().longest_frame_bytes() {
            return None;
        }
        let frame = self.take_kind(usize::from(len_bytes > region.geometry().chunk_bytes))?;
        Some(region.resize(frame, len_bytes))
    }

    /// A frame that holds `bytes`.
    #[inline]
    pub fn copy(&mut self, bytes: &[u8]) -> Option<Frame<'arena>> {
        let mut frame = self.take(bytes.len())?;
        frame.bytes_mut().copy_from_slice(bytes);
        Some(frame)
    }

    /// Frees up to `most` frames.
    #[inline(always)]
    pub fn put_batch(&mut self, most: usize, frames: impl Iterator<Item = Frame<'arena>>) {
        let near = &mut self.near[0];
        if self.depot.region.geometry().jumbo_frames == 0 && most <= near.capacity() - near.len() {
            frames.for_each(|frame| near.push(frame));
        } else {
            frames.for_each(|frame| self.put(frame));
        }
    }

    #[inline]
    pub fn put(&mut self, frame: Frame<'arena>) {
        let near = &mut self.near[usize::from(self.depot.region.is_jumbo(&frame))];
        if near.len() < near.capacity() { near.push(frame) } else { self.depot.put(frame) }
    }

    /// Gives up to `most` single chunks to the depot, for another thread.
    pub fn give_back(&mut self, most: usize) {
        let near = &mut self.near[0];
        near.drain(near.len().saturating_sub(most)..).for_each(|frame| self.depot.put(frame));
    }

    #[inline]
    fn take_kind(&mut self, kind: usize) -> Option<Frame<'arena>> {
        self.near[kind].pop().or_else(|| self.depot.free[kind].pop())
    }
}

impl Drop for Pool<'_> {
    fn drop(&mut self) {
        self.near.iter_mut().flat_map(|near| near.drain(..)).for_each(|frame| self.depot.put(frame));
    }
}

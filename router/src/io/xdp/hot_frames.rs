//! Keeps a copy-mode fill ring's deep reserve, and yet has the kernel write to frames that are in the cache.
//!
//! The ring is first in, first out, so every frame would be cold by its turn. Instead, each of the next few
//! entries is exchanged for a frame that was just freed. The kernel may have read the entry already, so both
//! frames stay on loan until the packet shows which one it took. The other goes to the back of the ring.

use std::collections::VecDeque;

use narrows_formats::budget::HOT_FRAMES;

/// An entry of the fill ring that was changed.
struct Exchange {
    index: u32,
    offsets: [u64; 2],
}

pub(super) struct HotFrames {
    /// In the ring's order.
    exchanges: VecDeque<Exchange>,
    /// Frames on loan that are in no entry.
    spare: Vec<u64>,
    /// The entry of the next frame to be received. In copy mode each takes one, in order.
    next_received: u32,
    /// Whether the kernel has ever broken that order.
    is_confused: bool,
}

impl HotFrames {
    pub fn new() -> Self {
        Self {
            exchanges: VecDeque::with_capacity(HOT_FRAMES),
            spare: Vec::with_capacity(HOT_FRAMES),
            next_received: 0,
            is_confused: false,
        }
    }

    /// Call this for each frame received, with its chunk's offset.
    #[inline(always)]
    pub fn note_received(&mut self, offset: u64) {
        let index = self.next_received;
        self.next_received = index.wrapping_add(1);
        match self.exchanges.pop_front_if(|exchange| exchange.index == index) {
            Some(Exchange { offsets: [taken, other] | [other, taken], .. }) if taken == offset => {
                self.spare.push(other)
            }
            // The kernel may yet use either, so they are left to it.
            Some(_) => self.is_confused = true,
            None => {}
        }
    }

    /// The first entry to exchange and the number, so that `ahead` are hot beyond the `unread` ones that the
    /// kernel has filled. The ring ends before `end`.
    #[inline]
    pub fn wanted(&self, unread: usize, ahead: usize, end: u32) -> (u32, usize) {
        let distance = |index: u32| index.wrapping_sub(self.next_received) as usize;
        let first = self.exchanges.back().map_or(0, |last| distance(last.index) + 1).max(unread);
        let count = (unread + ahead).min(distance(end)).saturating_sub(first);
        let room = if self.is_confused { 0 } else { HOT_FRAMES - self.exchanges.len() - self.spare.len() };
        (self.next_received.wrapping_add(first as u32), count.min(room))
    }

    #[inline(always)]
    pub fn note_exchange(&mut self, index: u32, offsets: [u64; 2]) {
        self.exchanges.push_back(Exchange { index, offsets });
    }

    /// Up to `most` frames for the back of the ring.
    #[inline]
    pub fn take_spare(&mut self, most: usize) -> impl ExactSizeIterator<Item = u64> {
        self.spare.drain(self.spare.len().saturating_sub(most)..)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_frame_that_the_kernel_did_not_take_is_used_again() {
        let mut hot = HotFrames { next_received: u32::MAX - 1, ..HotFrames::new() };
        // One frame is unread, so the three entries after it are next. Their indices wrap.
        assert_eq!(hot.wanted(1, 3, 100), (u32::MAX, 3));
        for (index, offsets) in [(u32::MAX, [10, 11]), (0, [20, 21]), (1, [30, 31])] {
            hot.note_exchange(index, offsets);
        }
        assert_eq!(hot.wanted(1, 3, 100).1, 0);
        // The ring ends after one more entry.
        assert_eq!(hot.wanted(1, 50, 3), (2, 1));

        [5, 10, 21].into_iter().for_each(|offset| hot.note_received(offset));
        assert_eq!(Vec::from_iter(hot.take_spare(9)), [11, 20]);
        hot.note_received(99);
        assert_eq!(hot.take_spare(9).len(), 0);
        assert_eq!(hot.wanted(0, 50, 100).1, 0);
    }
}

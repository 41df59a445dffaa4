//! One of an AF_XDP socket's four rings. Each has one producer and one consumer, and the kernel is the other.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use memmap2::{Advice, MmapOptions, MmapRaw};

/// Where a ring's parts lie in its mapping: `struct xdp_ring_offset`.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub producer: usize,
    pub consumer: usize,
    pub entries: usize,
    pub flags: usize,
}

/// An entry for which any bytes are a valid value.
pub(super) trait Entry: Copy {}
impl Entry for u64 {}
impl Entry for libc::xdp_desc {}

pub(super) struct Ring<T> {
    mapping: MmapRaw,
    layout: Layout,
    /// A power of two. The indices run freely, and wrap at 2³².
    size: u32,
    entry: PhantomData<T>,
}

impl<T: Entry> Ring<T> {
    /// Maps the ring of `size` entries that `socket` has at `page_offset`.
    pub fn map(socket: BorrowedFd, page_offset: u64, layout: Layout, size: u32) -> io::Result<Self> {
        let mut options = MmapOptions::new();
        options.offset(page_offset).len(layout.entries + size as usize * size_of::<T>()).populate();
        let mapping = options.map_raw(socket.as_raw_fd())?;
        // A child's copy of the mapping would keep the queue busy.
        mapping.advise(Advice::DontFork)?;
        Ok(Self::within(mapping, layout, size))
    }

    fn within(mapping: MmapRaw, layout: Layout, size: u32) -> Self {
        let Layout { producer, consumer, entries, flags } = layout;
        assert!([producer, consumer, flags].iter().all(|&word| word % 4 == 0 && word + 4 <= entries));
        assert!(entries % align_of::<T>() == 0 && size.is_power_of_two());
        assert!(entries + size as usize * size_of::<T>() <= mapping.len());
        Self { mapping, layout, size, entry: PhantomData }
    }

    /// Entries that have been produced and not consumed.
    #[inline]
    pub fn len(&self) -> usize {
        let consumed = self.word(self.layout.consumer).load(Acquire);
        self.word(self.layout.producer).load(Acquire).wrapping_sub(consumed).min(self.size) as usize
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.size as usize - self.len()
    }

    /// Whether the kernel waits for a system call before it looks here.
    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.word(self.layout.flags).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// Publishes `entries`, all at once, and says how many. They must fit.
    #[inline(always)]
    pub fn produce(&mut self, entries: impl ExactSizeIterator<Item = T>) -> usize {
        let count = entries.len();
        assert!(count <= self.room());
        let slots = self.slots();
        let mut next = self.word(self.layout.producer).load(Relaxed);
        for entry in entries {
            // SAFETY: the slot is in the ring and free, and the kernel leaves it alone until it is published below.
            unsafe { slots.at(next).write(entry) };
            next = next.wrapping_add(1);
        }
        self.word(self.layout.producer).store(next, Release);
        count
    }

    /// Shows up to `most` entries to `read`, gives their slots back, and says how many.
    #[inline(always)]
    pub fn consume(&mut self, most: usize, read: impl FnOnce(Entries<'_, T>)) -> usize {
        let count = self.len().min(most) as u32;
        if count > 0 {
            let first = self.word(self.layout.consumer).load(Relaxed);
            read(Entries {
                slots: self.slots(),
                next: first,
                end: first.wrapping_add(count),
                ring: PhantomData,
            });
            self.word(self.layout.consumer).store(first.wrapping_add(count), Release);
        }
        count as usize
    }

    #[inline]
    fn word(&self, offset: usize) -> &AtomicU32 {
        // SAFETY: `within` checked that each word is aligned and mapped, and both sides access it atomically.
        unsafe { AtomicU32::from_ptr(self.mapping.as_mut_ptr().add(offset).cast()) }
    }

    #[inline(always)]
    fn slots(&self) -> Slots<T> {
        Slots {
            first: self.mapping.as_mut_ptr().wrapping_add(self.layout.entries).cast(),
            mask: self.size - 1,
        }
    }
}

impl Ring<u64> {
    /// The index of the next entry to be produced.
    #[inline]
    pub fn end(&self) -> u32 {
        self.word(self.layout.producer).load(Relaxed)
    }

    /// Changes an entry that has been produced, and gives the old one. The kernel may read either.
    #[inline(always)]
    pub fn replace(&mut self, index: u32, entry: u64) -> u64 {
        // SAFETY: the slot is in the ring and aligned, and the kernel only reads it, in one load.
        let slot = unsafe { AtomicU64::from_ptr(self.slots().at(index)) };
        let old = slot.load(Relaxed);
        slot.store(entry, Release);
        old
    }
}

/// Where a ring's entries lie.
#[derive(Clone)]
struct Slots<T> {
    first: *mut T,
    mask: u32,
}

impl<T> Slots<T> {
    #[inline(always)]
    fn at(&self, index: u32) -> *mut T {
        self.first.wrapping_add((index & self.mask) as usize)
    }
}

/// Entries that the other side has published.
#[derive(Clone)]
pub(super) struct Entries<'ring, T> {
    slots: Slots<T>,
    next: u32,
    end: u32,
    ring: PhantomData<&'ring Ring<T>>,
}

impl<T: Entry> Iterator for Entries<'_, T> {
    type Item = T;

    #[inline(always)]
    fn next(&mut self) -> Option<T> {
        if self.next == self.end {
            return None;
        }
        // SAFETY: the kernel has published this slot, and leaves it alone until it is released.
        let entry = unsafe { self.slots.at(self.next).read() };
        self.next = self.next.wrapping_add(1);
        Some(entry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_keep_their_order_across_the_wrap_of_the_indices() {
        let mapping = MmapOptions::new().len(4096).map_anon().unwrap().into();
        let mut ring =
            Ring::<u64>::within(mapping, Layout { producer: 0, consumer: 4, flags: 8, entries: 16 }, 8);
        [0, 4].into_iter().for_each(|word| ring.word(word).store(u32::MAX - 10, Relaxed));
        let mut produced = 0;
        let mut seen = Vec::new();
        for room in [8u32, 3, 3, 3, 3, 3] {
            assert_eq!(ring.room(), room as usize);
            ring.produce((produced..produced + room).map(u64::from));
            produced += room;
            ring.consume(3, |numbers| seen.extend(numbers));
        }
        assert_eq!(ring.consume(99, |numbers| seen.extend(numbers)), 5);
        assert_eq!(seen, (0..23).collect::<Vec<_>>());
    }
}

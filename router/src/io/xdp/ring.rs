//! One of an AF_XDP socket's four rings. Each has one producer and one consumer, and the kernel is the other.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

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

    /// Whether the kernel waits for a system call before it looks here.
    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.word(self.layout.flags).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// Publishes as many of `entries` as fit, all at once, and says how many. It takes no others.
    #[inline]
    pub fn produce(&mut self, entries: impl Iterator<Item = T>) -> usize {
        let first = self.word(self.layout.producer).load(Relaxed);
        let mut count = 0;
        for entry in entries.take(self.size as usize - self.len()) {
            // SAFETY: the slot is free, and the kernel leaves it alone until it is published below.
            unsafe { self.slot(first.wrapping_add(count)).write(entry) };
            count += 1;
        }
        self.word(self.layout.producer).store(first.wrapping_add(count), Release);
        count as usize
    }

    /// Shows up to `most` entries to `read`, gives their slots back, and says how many.
    #[inline]
    pub fn consume(&mut self, most: usize, mut read: impl FnMut(T)) -> usize {
        let count = self.len().min(most) as u32;
        if count > 0 {
            let first = self.word(self.layout.consumer).load(Relaxed);
            // SAFETY: the kernel has published these slots, and leaves them alone until they are released.
            (0..count).for_each(|index| read(unsafe { self.slot(first.wrapping_add(index)).read() }));
            self.word(self.layout.consumer).store(first.wrapping_add(count), Release);
        }
        count as usize
    }

    #[inline]
    fn word(&self, offset: usize) -> &AtomicU32 {
        // SAFETY: `within` checked that each word is aligned and mapped, and both sides access it atomically.
        unsafe { AtomicU32::from_ptr(self.mapping.as_mut_ptr().add(offset).cast()) }
    }

    #[inline]
    fn slot(&self, index: u32) -> *mut T {
        let offset = self.layout.entries + (index & (self.size - 1)) as usize * size_of::<T>();
        self.mapping.as_mut_ptr().wrapping_add(offset).cast()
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
        let (mut numbers, mut seen) = (0.., Vec::new());
        for expected in [8, 3, 3, 3, 3, 3] {
            assert_eq!((ring.produce(&mut numbers), ring.len()), (expected, 8));
            ring.consume(3, |number| seen.push(number));
        }
        assert_eq!(ring.consume(99, |number| seen.push(number)), 5);
        assert_eq!(seen, (0..23).collect::<Vec<_>>());
    }
}

//! Bytes of a guest's memory. The guest may change them at any time, so they are copied, and never borrowed.

use std::marker::PhantomData;
use std::ptr::copy_nonoverlapping;
use std::sync::atomic::AtomicU16;

use vm_memory::MmapRegion;

/// An integer, for which any bytes are a valid value.
pub(super) trait Word: Copy {}
impl Word for u16 {}
impl Word for u32 {}
impl Word for u64 {}

#[repr(C, packed)]
struct Unaligned<T>(T);

/// Every method stays inside it.
#[derive(Clone, Copy)]
pub(super) struct Span<'memory> {
    start: *mut u8,
    len: usize,
    memory: PhantomData<&'memory MmapRegion>,
}

impl<'memory> Span<'memory> {
    #[inline(always)]
    pub fn of(mapping: &'memory MmapRegion) -> Self {
        Self { start: mapping.as_ptr(), len: mapping.size(), memory: PhantomData }
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        self.len
    }

    pub fn is_aligned_to(self, bytes: usize) -> bool {
        self.start.addr().is_multiple_of(bytes)
    }

    /// Without its first `bytes`, or empty.
    #[inline(always)]
    pub fn skip(self, bytes: usize) -> Self {
        let bytes = bytes.min(self.len);
        Self { start: self.start.wrapping_add(bytes), len: self.len - bytes, ..self }
    }

    /// No more than its first `bytes`.
    #[inline(always)]
    pub fn take(self, bytes: usize) -> Self {
        Self { len: self.len.min(bytes), ..self }
    }

    /// Copies as much as both have, and says how much.
    #[inline(always)]
    pub fn read(self, to: &mut [u8]) -> usize {
        let bytes = self.len.min(to.len());
        // SAFETY: both have this many bytes. The mapping outlives the span, and is not the router's own memory.
        unsafe { copy(self.start, to.as_mut_ptr(), bytes) };
        bytes
    }

    /// Likewise.
    #[inline(always)]
    pub fn write(self, from: &[u8]) -> usize {
        let bytes = self.len.min(from.len());
        // SAFETY: as above.
        unsafe { copy(from.as_ptr(), self.start, bytes) };
        bytes
    }

    /// Reads a word exactly once.
    #[inline(always)]
    pub fn load<W: Word>(self, offset: usize) -> W {
        // SAFETY: `place` has checked that it lies in the span, and it needs no alignment.
        unsafe { self.place::<Unaligned<W>>(offset).read_volatile().0 }
    }

    #[inline(always)]
    pub fn store<W: Word>(self, offset: usize, word: W) {
        // SAFETY: as above.
        unsafe { self.place::<Unaligned<W>>(offset).write_volatile(Unaligned(word)) }
    }

    /// A ring's index or flags.
    #[inline(always)]
    pub fn atomic(self, offset: usize) -> &'memory AtomicU16 {
        let place = self.place::<u16>(offset);
        assert!(place.is_aligned());
        // SAFETY: it is aligned and mapped, and whatever the guest does to it leaves some number there.
        unsafe { AtomicU16::from_ptr(place) }
    }

    /// Starts to bring a cache line from the guest's core, so that the waits for several overlap.
    #[inline(always)]
    pub fn prefetch(self, offset: usize, for_writing: bool) {
        let _line = (self.start.wrapping_add(offset.min(self.len.saturating_sub(1))), for_writing);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch changes nothing, and never faults.
        unsafe {
            match _line {
                (line, true) => {
                    std::arch::asm!("prefetchw [{}]", in(reg) line, options(nostack, readonly, preserves_flags))
                }
                (line, false) => {
                    std::arch::asm!("prefetcht0 [{}]", in(reg) line, options(nostack, readonly, preserves_flags))
                }
            }
        }
    }

    #[inline(always)]
    fn place<T>(self, offset: usize) -> *mut T {
        assert!(offset < self.len && size_of::<T>() <= self.len - offset);
        self.start.wrapping_add(offset).cast()
    }
}

/// # Safety
/// As for [`copy_nonoverlapping`].
#[inline(always)]
unsafe fn copy(from: *const u8, to: *mut u8, bytes: usize) {
    // The shortest frames need no call: they are two parts of a fixed length, which overlap.
    const PART_BYTES: usize = 48;
    // SAFETY: each part lies within the caller's bytes.
    unsafe {
        if (PART_BYTES..=2 * PART_BYTES).contains(&bytes) {
            copy_nonoverlapping(from.add(bytes - PART_BYTES), to.add(bytes - PART_BYTES), PART_BYTES);
            copy_nonoverlapping(from, to, PART_BYTES);
        } else {
            copy_nonoverlapping(from, to, bytes);
        }
    }
}

/// Several spans, read or written as one run of bytes.
pub(super) struct Cursor<'a, 'memory> {
    current: Span<'memory>,
    rest: std::slice::Iter<'a, Span<'memory>>,
}

impl<'a, 'memory> Cursor<'a, 'memory> {
    /// `None` if there are no spans.
    #[inline(always)]
    pub fn new(spans: &'a [Span<'memory>]) -> Option<Self> {
        let (&current, rest) = spans.split_first()?;
        Some(Self { current, rest: rest.iter() })
    }

    /// False if the spans end first.
    #[inline(always)]
    pub fn read(&mut self, to: &mut [u8]) -> bool {
        self.advance(to.len(), |span, done| _ = span.read(&mut to[done..]))
    }

    /// Likewise.
    #[inline(always)]
    pub fn write(&mut self, from: &[u8]) -> bool {
        self.advance(from.len(), |span, done| _ = span.write(&from[done..]))
    }

    /// Likewise.
    #[inline(always)]
    pub fn skip(&mut self, bytes: usize) -> bool {
        self.advance(bytes, |_, _| {})
    }

    /// Shows the next `bytes` to `visit` in parts, each with the number of bytes before it.
    #[inline(always)]
    fn advance(&mut self, bytes: usize, mut visit: impl FnMut(Span, usize)) -> bool {
        // Apart, so that a copy of a fixed length needs no call.
        if bytes <= self.current.len() {
            visit(self.current.take(bytes), 0);
            self.current = self.current.skip(bytes);
            return true;
        }
        let mut done = 0;
        loop {
            let part = self.current.take(bytes - done);
            visit(part, done);
            self.current = self.current.skip(part.len());
            done += part.len();
            if done == bytes {
                return true;
            }
            let Some(&next) = self.rest.next() else { return false };
            self.current = next;
        }
    }
}

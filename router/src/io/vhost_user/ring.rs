//! The device's side of a split ring: virtio 1.2, section 2.7.
//!
//! Buffers are used at once and in order, so one index serves both the available ring and the used one. The
//! `virtio-queue` crate is not used, because it takes longer over a descriptor than the router does over a packet.

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::fence;

use arrayvec::ArrayVec;
use virtio_bindings::virtio_ring::{
    VRING_AVAIL_F_NO_INTERRUPT as NO_INTERRUPT, VRING_DESC_F_INDIRECT as INDIRECT, VRING_DESC_F_NEXT as NEXT,
    VRING_DESC_F_WRITE as WRITE, VRING_USED_F_NO_NOTIFY as NO_NOTIFY,
};

use super::fault::Fault;
use super::handover::HEADER_BYTES;
use super::memory::{GuestMemory, Place};
use super::span::Span;

const DESCRIPTOR_BYTES: usize = 16;
const AVAILABLE_ENTRY_BYTES: usize = 2;
const USED_ENTRY_BYTES: usize = 8;
/// Both rings begin alike.
const FLAGS: usize = 0;
const INDEX: usize = 2;
const ENTRIES: usize = 4;
const CACHE_LINE_BYTES: usize = 64;
/// How many buffers are fetched together.
const GROUP: usize = 8;

/// The buffers of one packet. Their number also bounds the work that a guest can ask for.
pub(super) type Buffers<'memory> = ArrayVec<Span<'memory>, 1024>;

/// A ring, as the front end describes it.
#[derive(Clone, Default)]
pub(super) struct RingSettings {
    /// A power of two.
    pub size: u16,
    pub descriptors: u64,
    pub available: u64,
    pub used: u64,
    /// The guest signals by this, and the device by `call`.
    pub kick: Option<Arc<File>>,
    pub call: Option<Arc<File>>,
}

pub(super) struct Ring {
    /// Among all the device's rings.
    pub number: usize,
    pub settings: RingSettings,
    descriptors: Place,
    available: Place,
    used: Place,
    /// The index of the next entry to use.
    pub next: u16,
    /// The guest's index at the last look. Looking takes its cache line from the guest's core.
    known_end: u16,
    wants_kicks: bool,
}

impl Ring {
    /// It goes on from the ring's own used index, which is right even after a router was killed.
    pub fn start(number: usize, settings: RingSettings, memory: &GuestMemory) -> Result<Self, Fault> {
        let size = usize::from(settings.size);
        if !size.is_power_of_two() {
            return Err(Fault::BadRingSize);
        }
        let find = |address, bytes| {
            let place = memory.find(address, bytes).filter(|&place| memory.span(place).is_aligned_to(2));
            place.ok_or(Fault::MisplacedRing)
        };
        let used = find(settings.used, ENTRIES + size * USED_ENTRY_BYTES)?;
        let next = u16::from_le(memory.span(used).atomic(INDEX).load(Acquire));
        let mut ring = Self {
            number,
            descriptors: find(settings.descriptors, size * DESCRIPTOR_BYTES)?,
            available: find(settings.available, ENTRIES + size * AVAILABLE_ENTRY_BYTES)?,
            used,
            next,
            known_end: next,
            wants_kicks: true,
            settings,
        };
        ring.want_kicks(memory, false);
        // The guest may be waiting for a signal that an earlier router never gave.
        ring.call();
        Ok(ring)
    }

    /// The chains that the guest has offered. It is asked only if fewer than `wanted` are known.
    #[inline(always)]
    pub fn offered(&mut self, memory: &GuestMemory, wanted: usize) -> Result<usize, Fault> {
        if usize::from(self.known_end.wrapping_sub(self.next)) < wanted {
            self.known_end = u16::from_le(memory.span(self.available).atomic(INDEX).load(Acquire));
        }
        let count = self.known_end.wrapping_sub(self.next);
        if count <= self.settings.size { Ok(count.into()) } else { Err(Fault::FalseIndex) }
    }

    #[inline]
    pub fn want_kicks(&mut self, memory: &GuestMemory, wants_kicks: bool) {
        if std::mem::replace(&mut self.wants_kicks, wants_kicks) != wants_kicks {
            let flags = if wants_kicks { 0 } else { NO_NOTIFY as u16 };
            memory.span(self.used).atomic(FLAGS).store(flags.to_le(), Relaxed);
            fence(SeqCst);
        }
    }

    #[inline(always)]
    pub fn batch<'a, 'memory>(&'a mut self, memory: &'memory GuestMemory) -> RingBatch<'a, 'memory> {
        RingBatch {
            memory,
            descriptors: memory.span(self.descriptors),
            available: memory.span(self.available),
            used: memory.span(self.used),
            mask: usize::from(self.settings.size) - 1,
            next: self.next.into(),
            ring: self,
        }
    }

    fn call(&self) {
        if let Some(mut call) = self.settings.call.as_deref() {
            // It fails only if it is full, and then it has been signalled.
            let _ = call.write(&1u64.to_ne_bytes());
        }
    }
}

#[derive(Clone, Copy)]
struct Descriptor {
    address: u64,
    len_bytes: usize,
    flags: u32,
    next: u16,
}

impl Descriptor {
    #[inline(always)]
    fn read(table: Span, index: u16) -> Result<Self, Fault> {
        let entry = table.skip(usize::from(index) * DESCRIPTOR_BYTES);
        if entry.len() < DESCRIPTOR_BYTES {
            return Err(Fault::NoSuchDescriptor);
        }
        let rest = u64::from_le(entry.load(8));
        Ok(Self {
            address: u64::from_le(entry.load(0)),
            len_bytes: rest as u32 as usize,
            flags: ((rest >> 32) as u16).into(),
            next: (rest >> 48) as u16,
        })
    }
}

/// Descriptors that the guest offered together.
#[derive(Clone, Copy)]
pub(super) struct Chain {
    head: u16,
    pub len_bytes: usize,
}

/// A ring in use. The guest sees nothing of it until [`publish`](Self::publish).
pub(super) struct RingBatch<'a, 'memory> {
    ring: &'a mut Ring,
    memory: &'memory GuestMemory,
    descriptors: Span<'memory>,
    available: Span<'memory>,
    used: Span<'memory>,
    mask: usize,
    /// A whole word. A narrow store that is read back by a wider load makes that wait for all earlier stores.
    next: usize,
}

impl<'memory> RingBatch<'_, 'memory> {
    /// The index of the next entry to use.
    #[inline(always)]
    pub fn next(&self) -> u16 {
        self.next as u16
    }

    /// Moving back undoes [`complete`](Self::complete).
    #[inline(always)]
    pub fn move_to(&mut self, index: u16) {
        self.next = index.into();
    }

    /// Starts to fetch the entries of the next `count` chains, which have been offered, and the first buffers.
    #[inline(always)]
    pub fn prefetch(&self, count: usize, for_writing: bool) {
        for step in (0..count).step_by(CACHE_LINE_BYTES / DESCRIPTOR_BYTES) {
            let index = self.next().wrapping_add(step as u16);
            self.descriptors.prefetch(usize::from(self.head(index)) * DESCRIPTOR_BYTES, false);
            self.used.prefetch(self.used_offset(index), true);
        }
        self.prefetch_buffers(0..count.min(GROUP), for_writing);
    }

    /// Call it before each packet. A group's misses overlap each other, and the copying of the group before.
    #[inline(always)]
    pub fn prefetch_more(&self, done: usize, count: usize, for_writing: bool) {
        if done.is_multiple_of(GROUP) {
            self.prefetch_buffers(GROUP..(2 * GROUP).min(count.saturating_sub(done)), for_writing);
        }
    }

    /// The header may end the cache line before the packet's, and is then best left with the guest.
    #[inline(always)]
    fn prefetch_buffers(&self, steps: Range<usize>, for_writing: bool) {
        for step in steps {
            let descriptor =
                Descriptor::read(self.descriptors, self.head(self.next().wrapping_add(step as u16)));
            if let Some(buffer) = descriptor.ok().and_then(|descriptor| self.memory.at(descriptor.address)) {
                buffer.prefetch(HEADER_BYTES, for_writing);
            }
        }
    }

    /// The commonest case: the next chain is known to be offered, and is one sound buffer.
    #[inline(always)]
    pub fn next_single(&self, for_writing: bool) -> Option<(Chain, Span<'memory>)> {
        if self.next() == self.ring.known_end {
            return None;
        }
        let head = self.head(self.next());
        let Descriptor { address, len_bytes, flags, .. } = Descriptor::read(self.descriptors, head).ok()?;
        let buffer = self.memory.at(address)?.take(len_bytes);
        let is_plain = flags & (NEXT | WRITE | INDIRECT) == direction(for_writing);
        (is_plain && buffer.len() == len_bytes).then_some((Chain { head, len_bytes }, buffer))
    }

    /// Adds the buffers of the next chain, if there is one.
    #[inline(always)]
    pub fn next_chain(
        &mut self,
        for_writing: bool,
        buffers: &mut Buffers<'memory>,
    ) -> Result<Option<Chain>, Fault> {
        if self.next() == self.ring.known_end {
            let used = usize::from(self.next().wrapping_sub(self.ring.next));
            match self.ring.offered(self.memory, used + 1)? {
                offered if offered < used => return Err(Fault::FalseIndex),
                offered if offered == used => return Ok(None),
                _ => {}
            }
        }
        let head = self.head(self.next());
        let first = Descriptor::read(self.descriptors, head)?;
        let len_bytes = walk(self.memory, self.descriptors, first, direction(for_writing), buffers)?;
        Ok(Some(Chain { head, len_bytes }))
    }

    /// Gives back the next chain.
    #[inline(always)]
    pub fn complete(&mut self, chain: Chain, written_bytes: usize) {
        let entry = u64::from(chain.head) | (written_bytes as u64) << 32;
        self.used.store(self.used_offset(self.next()), entry.to_le());
        self.move_to(self.next().wrapping_add(1));
    }

    #[inline(always)]
    pub fn publish(self) {
        if self.ring.next == self.next() {
            return;
        }
        self.ring.next = self.next();
        self.used.atomic(INDEX).store(self.next().to_le(), Release);
        // Section 2.7.7: the guest must see the index before the device reads the flag.
        fence(SeqCst);
        if u32::from(u16::from_le(self.available.atomic(FLAGS).load(Relaxed))) & NO_INTERRUPT == 0 {
            self.ring.call();
        }
    }

    #[inline(always)]
    fn used_offset(&self, index: u16) -> usize {
        ENTRIES + (usize::from(index) & self.mask) * USED_ENTRY_BYTES
    }

    #[inline(always)]
    fn head(&self, index: u16) -> u16 {
        u16::from_le(self.available.load(ENTRIES + (usize::from(index) & self.mask) * AVAILABLE_ENTRY_BYTES))
    }
}

#[inline(always)]
fn direction(for_writing: bool) -> u32 {
    if for_writing { WRITE } else { 0 }
}

/// Follows any chain, and gives its length. Every step adds a buffer, so a loop ends when `buffers` is full.
#[inline(never)]
fn walk<'memory>(
    memory: &'memory GuestMemory,
    mut table: Span<'memory>,
    mut descriptor: Descriptor,
    direction: u32,
    buffers: &mut Buffers<'memory>,
) -> Result<usize, Fault> {
    let mut is_indirect = false;
    let mut len_bytes = 0;
    loop {
        if descriptor.flags & INDIRECT != 0 {
            // Section 2.7.5.3.1.
            let has_entries =
                descriptor.len_bytes > 0 && descriptor.len_bytes.is_multiple_of(DESCRIPTOR_BYTES);
            if is_indirect || descriptor.flags & NEXT != 0 || !has_entries {
                return Err(Fault::BadIndirectTable);
            }
            let found = memory.at(descriptor.address).filter(|found| found.len() >= descriptor.len_bytes);
            table = found.ok_or(Fault::OutsideMemory)?.take(descriptor.len_bytes);
            is_indirect = true;
            descriptor = Descriptor::read(table, 0)?;
            continue;
        }
        if descriptor.flags & WRITE != direction {
            return Err(Fault::WrongDirection);
        }
        add_buffer(memory, descriptor, buffers)?;
        len_bytes += descriptor.len_bytes;
        if descriptor.flags & NEXT == 0 {
            return Ok(len_bytes);
        }
        descriptor = Descriptor::read(table, descriptor.next)?;
    }
}

/// A buffer may lie in several regions that adjoin in the guest.
fn add_buffer<'memory>(
    memory: &'memory GuestMemory,
    Descriptor { mut address, mut len_bytes, .. }: Descriptor,
    buffers: &mut Buffers<'memory>,
) -> Result<(), Fault> {
    loop {
        let part = memory.at(address).ok_or(Fault::OutsideMemory)?.take(len_bytes);
        buffers.try_push(part).map_err(|_| Fault::EndlessChain)?;
        len_bytes -= part.len();
        if len_bytes == 0 {
            return Ok(());
        }
        address = address.checked_add(part.len() as u64).ok_or(Fault::OutsideMemory)?;
    }
}

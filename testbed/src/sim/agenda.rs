//! What is yet to happen, in order of time. Things due at the same time happen in the order they were added.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use narrows_aqm::Instant;

pub(super) struct Agenda<E> {
    /// The time, a serial number and a slot, packed so that the heap moves little and compares once.
    keys: BinaryHeap<Reverse<u128>>,
    slots: Vec<E>,
    free_slots: Vec<u32>,
    /// It wraps, which can only swap two things that are due in the same nanosecond.
    serial: u32,
}

impl<E: Copy> Agenda<E> {
    pub fn new() -> Self {
        Self { keys: BinaryHeap::new(), slots: Vec::new(), free_slots: Vec::new(), serial: 0 }
    }

    #[inline]
    pub fn add(&mut self, at: Instant, event: E) {
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(event);
            self.slots.len() as u32 - 1
        });
        self.slots[slot as usize] = event;
        self.serial = self.serial.wrapping_add(1);
        self.keys.push(Reverse(
            u128::from(at.as_nanos()) << 64 | u128::from(self.serial) << 32 | u128::from(slot),
        ));
    }

    #[inline]
    pub fn next_time(&self) -> Option<Instant> {
        self.keys.peek().map(|Reverse(key)| Instant::from_nanos((key >> 64) as u64))
    }

    #[inline]
    pub fn take_next(&mut self) -> Option<E> {
        let slot = self.keys.pop()?.0 as u32;
        self.free_slots.push(slot);
        Some(self.slots[slot as usize])
    }
}

/// A deadline that moves often. The agenda hears of it only when it moves earlier.
#[derive(Clone, Copy, Default)]
pub(super) struct Alarm(Option<Instant>);

impl Alarm {
    /// The time to put on the agenda, unless an entry there already comes soon enough.
    #[inline]
    pub fn cover(&mut self, deadline: Option<Instant>) -> Option<Instant> {
        let earlier = deadline.filter(|&deadline| self.0.is_none_or(|listed| deadline < listed))?;
        self.0 = Some(earlier);
        self.0
    }

    /// Notes that an entry has come up. Call [`cover`](Self::cover) afterwards.
    #[inline]
    pub fn ring(&mut self, now: Instant) {
        self.0.take_if(|listed| *listed <= now);
    }
}

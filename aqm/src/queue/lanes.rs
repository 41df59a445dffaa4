//! Several first-in, first-out queues in one buffer.

use super::Waiting;
use crate::Instant;

/// What a discipline can see of one queue.
#[derive(Clone, Copy, Default)]
pub(crate) struct Lane {
    pub packets: usize,
    pub bytes: u64,
    /// When its first packet arrived, if it has one.
    head_since: Instant,
    head: usize,
    tail: usize,
}

impl Lane {
    /// How long its first packet has waited.
    pub fn delay_s(&self, now: Instant) -> f64 {
        if self.packets == 0 { 0.0 } else { now.nanos_since(self.head_since) as f64 * 1e-9 }
    }
}

struct Slot<P> {
    waiting: Option<Waiting<P>>,
    /// The next in its lane, or among the free slots.
    next: usize,
}

/// The lanes are linked lists in one table, so that any of them can take the whole buffer.
pub(super) struct Lanes<P> {
    pub lanes: Vec<Lane>,
    pub packets: usize,
    slots: Vec<Slot<P>>,
    /// Beyond the table when none is free.
    first_free: usize,
}

impl<P> Lanes<P> {
    pub fn new(count: usize) -> Self {
        Self { lanes: vec![Lane::default(); count], packets: 0, slots: Vec::new(), first_free: usize::MAX }
    }

    pub fn reserve(&mut self, packets: usize) {
        self.slots.reserve_exact(packets);
    }

    pub fn push(&mut self, lane: usize, waiting: Waiting<P>) {
        let lane = &mut self.lanes[lane];
        let (since, wire_bytes, waiting) = (waiting.since, waiting.wire_bytes, Some(waiting));
        let place = match self.slots.get_mut(self.first_free) {
            Some(slot) => {
                slot.waiting = waiting;
                std::mem::replace(&mut self.first_free, slot.next)
            }
            None => {
                self.slots.push(Slot { waiting, next: usize::MAX });
                self.slots.len() - 1
            }
        };
        if lane.packets == 0 {
            (lane.head, lane.head_since) = (place, since);
        } else {
            self.slots[lane.tail].next = place;
        }
        lane.tail = place;
        lane.packets += 1;
        lane.bytes += u64::from(wire_bytes);
        self.packets += 1;
    }

    pub fn pop(&mut self, lane: usize) -> Option<Waiting<P>> {
        let lane = Some(&mut self.lanes[lane]).filter(|lane| lane.packets > 0)?;
        let slot = &mut self.slots[lane.head];
        let waiting = slot.waiting.take()?;
        let next = std::mem::replace(&mut slot.next, self.first_free);
        self.first_free = std::mem::replace(&mut lane.head, next);
        lane.packets -= 1;
        lane.bytes -= u64::from(waiting.wire_bytes);
        self.packets -= 1;
        if lane.packets > 0 {
            lane.head_since = self.slots[next].waiting.as_ref().map_or(Instant::ZERO, |head| head.since);
        }
        Some(waiting)
    }
}

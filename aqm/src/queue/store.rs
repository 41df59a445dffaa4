//! Where packets wait: one or more first-in, first-out queues in one buffer.

use std::mem::{replace, swap};
use std::time::Duration;

use super::entry::{Entry, Tags};
use crate::Instant;

/// Beyond any table.
const NO_SLOT: usize = usize::MAX;

/// What waits in one queue.
#[derive(Clone, Copy, Debug)]
pub struct Backlog {
    packets: usize,
    bytes: u64,
    head_arrived_at: Instant,
    /// [`NO_SLOT`] while it is empty.
    head: usize,
    tail: usize,
}

impl Backlog {
    const EMPTY: Self =
        Self { packets: 0, bytes: 0, head_arrived_at: Instant::ZERO, head: NO_SLOT, tail: NO_SLOT };

    /// Its packets.
    #[inline]
    pub fn packets(&self) -> usize {
        self.packets
    }

    /// Their bytes, with the link's `overhead`.
    #[inline]
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// How long its first packet has waited; zero if it has none.
    pub fn delay(&self, now: Instant) -> Duration {
        if self.packets == 0 { Duration::ZERO } else { now.since(self.head_arrived_at) }
    }

    pub(crate) fn delay_s(&self, now: Instant) -> f64 {
        self.delay(now).as_nanos() as f64 * 1e-9
    }
}

struct Slot<P> {
    packet: Option<P>,
    wire_bytes: u32,
    tags: Tags,
    /// The next in its queue, or among the free slots.
    next: usize,
    /// Kept here, so that a departure touches only one slot.
    next_arrived_at: Instant,
}

/// The queues are linked lists in one table, so that any of them can take the whole buffer.
pub(super) struct Store<P> {
    pub queues: Vec<Backlog>,
    pub packets: usize,
    pub bytes: u64,
    table: Table<P>,
}

impl<P> Store<P> {
    pub fn new(queue_count: usize) -> Self {
        let table = Table { slots: Vec::new(), first_free: NO_SLOT };
        Self { queues: vec![Backlog::EMPTY; queue_count], packets: 0, bytes: 0, table }
    }

    pub fn reserve(&mut self, packets: usize) {
        self.table.slots.reserve_exact(packets);
    }

    #[inline(always)]
    pub fn push(&mut self, queue: usize, entry: Entry<P>) {
        self.packets += 1;
        self.bytes += u64::from(entry.wire_bytes);
        self.table.push(&mut self.queues[queue], entry);
    }

    #[inline(always)]
    pub fn pop(&mut self, queue: usize) -> Option<Entry<P>> {
        let entry = self.table.pop(&mut self.queues[queue])?;
        self.packets -= 1;
        self.bytes -= u64::from(entry.wire_bytes);
        Some(entry)
    }

    /// Takes the memory of an empty store if that has more, so that a link with new settings need not allocate.
    pub fn take_room_from(&mut self, spare: &mut Self) {
        let (slots, spare) = (&mut self.table.slots, &mut spare.table);
        if spare.slots.capacity() > slots.capacity() {
            spare.slots.clear();
            spare.first_free = NO_SLOT;
            spare.slots.append(slots);
            swap(slots, &mut spare.slots);
        }
    }

    /// Exchanges queues with an empty store, and moves each packet to the one that `classify` names. Packets that
    /// shared a queue keep their order.
    pub fn requeue(&mut self, spare: &mut Self, mut classify: impl FnMut(&mut Entry<P>) -> usize) {
        swap(&mut self.queues, &mut spare.queues);
        for old_queue in &mut spare.queues {
            while let Some(mut entry) = self.table.pop(old_queue) {
                let queue = classify(&mut entry);
                self.table.push(&mut self.queues[queue], entry);
            }
        }
    }
}

/// The slot that was freed last is used first, while it is still in the cache.
struct Table<P> {
    slots: Vec<Slot<P>>,
    first_free: usize,
}

impl<P> Table<P> {
    #[inline(always)]
    fn push(&mut self, queue: &mut Backlog, entry: Entry<P>) {
        let (place, slot) = match self.slots.get_mut(self.first_free) {
            Some(slot) => (self.first_free, slot),
            None => (self.slots.len(), Self::add_slot(&mut self.slots)),
        };
        self.first_free = replace(&mut slot.next, NO_SLOT);
        slot.packet = Some(entry.packet);
        slot.wire_bytes = entry.wire_bytes;
        slot.tags = entry.tags;
        if queue.packets == 0 {
            queue.head = place;
            queue.head_arrived_at = entry.arrived_at;
        } else {
            let last = &mut self.slots[queue.tail];
            last.next = place;
            last.next_arrived_at = entry.arrived_at;
        }
        queue.tail = place;
        queue.packets += 1;
        queue.bytes += u64::from(entry.wire_bytes);
    }

    #[cold]
    fn add_slot(slots: &mut Vec<Slot<P>>) -> &mut Slot<P> {
        slots.push_mut(Slot {
            packet: None,
            wire_bytes: 0,
            tags: Tags::default(),
            next: NO_SLOT,
            next_arrived_at: Instant::ZERO,
        })
    }

    #[inline(always)]
    fn pop(&mut self, queue: &mut Backlog) -> Option<Entry<P>> {
        let place = queue.head;
        let slot = self.slots.get_mut(place)?;
        let packet = slot.packet.take()?;
        queue.head = replace(&mut slot.next, self.first_free);
        self.first_free = place;
        queue.packets -= 1;
        queue.bytes -= u64::from(slot.wire_bytes);
        let arrived_at = replace(&mut queue.head_arrived_at, slot.next_arrived_at);
        Some(Entry { packet, arrived_at, wire_bytes: slot.wire_bytes, tags: slot.tags })
    }
}

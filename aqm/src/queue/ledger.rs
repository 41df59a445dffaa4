//! Keeps a link's totals and its queues' in step.

use super::entry::{Entry, Tags};
use crate::{Counters, DropReason, QueueClass, QueueCounters};

/// Where dropped packets go. Drops are rare enough for a virtual call, which saves a copy of the link's code for
/// each caller.
pub(crate) type Discard<'a, P> = &'a mut dyn FnMut(P, DropReason);

#[derive(Default)]
pub(crate) struct Ledger {
    pub counters: Counters,
    /// By [`QueueClass`].
    pub queues: [QueueCounters; 2],
}

impl Ledger {
    /// Once for a batch.
    #[inline(always)]
    pub fn count_arrivals(&mut self, packets: u64, bytes: u64, refused_bytes: u64) {
        self.counters.arrived += packets;
        self.counters.arrived_bytes += bytes;
        self.counters.admitted_bytes += bytes - refused_bytes;
    }

    #[inline(always)]
    pub fn count_arrival_in(&mut self, class: Option<QueueClass>) {
        if let Some(class) = class {
            self.queues[class as usize].arrived += 1;
        }
    }

    #[inline(always)]
    pub fn count_mark(&mut self, tags: &mut Tags) {
        if !tags.note_mark() {
            return;
        }
        self.counters.marked += 1;
        if let Some(class) = tags.class() {
            self.queues[class as usize].marked += 1;
        }
    }

    #[inline(always)]
    pub fn discard<P>(&mut self, entry: Entry<P>, reason: DropReason, discard: Discard<P>) {
        self.count_drop(entry.wire_bytes, entry.tags, reason);
        discard(entry.packet, reason);
    }

    #[cold]
    pub fn count_drop(&mut self, wire_bytes: u32, tags: Tags, reason: DropReason) {
        self.counters.dropped.count(reason);
        if reason == DropReason::Overflow {
            self.counters.overflow_bytes += u64::from(wire_bytes);
        }
        if let Some(class) = tags.class() {
            self.queues[class as usize].dropped.count(reason);
        }
    }
}

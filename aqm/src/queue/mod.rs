//! The buffer. It asks a law about each packet, and owns the limits, ECN and the counts.
//!
//! Every law goes through [`Queue::admit`] and [`Queue::pop`]. They are generic, so that a law pays only for the
//! calls that it uses.

mod decision;
mod discipline;
mod entry;
mod fade;
mod hooks;
mod ledger;
mod occupancy;
mod store;

use std::mem::swap;

use crate::{DropReason, Instant, Packet, Probability, QueueCounters, Rng, Snapshot};
pub use decision::Decision;
pub(crate) use decision::{Action, Signalling};
pub use discipline::Discipline;
pub(crate) use entry::{Entry, Tags};
use fade::Fade;
pub(crate) use fade::Offset;
pub(crate) use hooks::{Handover, Hooks, Nominal};
pub(crate) use ledger::Discard;
use ledger::Ledger;
use occupancy::Occupancy;
pub use store::Backlog;
use store::Store;

/// After this many updates with no packet, every law has come to rest, and the rest are skipped.
const MOST_UPDATES_AT_ONCE: u64 = 1 << 16;
/// RFC 8290, section 4.1.
const MOST_SHED_AT_ONCE: usize = 64;

/// How much may wait. An empty queue takes any one packet.
#[derive(Clone, Copy)]
pub(crate) struct Limit {
    pub packets: usize,
    pub bytes: u64,
}

impl Limit {
    pub const NONE: Self = Self { packets: usize::MAX, bytes: u64::MAX };
}

pub(crate) struct Queue<P> {
    store: Store<P>,
    limit: Limit,
    signalling: Signalling,
    rng: Rng,
    fade: Fade,
    occupancy: Occupancy,
    /// Longer than any run, for a law without updates.
    update_period_ns: u64,
    next_update: Instant,
    pub ledger: Ledger,
}

impl<P: Packet> Queue<P> {
    pub fn new(law: &impl Hooks, limit: Limit, signalling: Signalling, rng: Rng) -> Self {
        let period = law.period().and_then(|period| u64::try_from(period.as_nanos()).ok());
        let update_period_ns = period.unwrap_or(u64::MAX);
        Self {
            store: Store::new(law.queue_count()),
            limit,
            signalling,
            rng,
            fade: Fade::default(),
            occupancy: Occupancy::default(),
            update_period_ns,
            next_update: Instant::from_nanos(update_period_ns),
            ledger: Ledger::default(),
        }
    }

    pub fn reserve(&mut self, packets: usize) {
        self.store.reserve(packets);
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.store.packets
    }

    pub fn probability(&self, law: &impl Hooks, now: Instant) -> Probability {
        self.fade.at(now).add_to(law.probability(now))
    }

    /// Makes the law's updates that were due by `now`. The queues have not changed since the last call.
    /// `rate_at` gives `None` for a time at which the law stands still.
    #[inline(always)]
    pub fn catch_up<L: Hooks>(
        &mut self,
        law: &mut L,
        now: Instant,
        rate_at: impl Fn(Instant) -> Option<f64>,
    ) {
        if !L::IS_FIFO && self.next_update <= now {
            self.run_updates(law, now, rate_at);
        }
    }

    #[cold]
    fn run_updates(&mut self, law: &mut impl Hooks, now: Instant, rate_at: impl Fn(Instant) -> Option<f64>) {
        let due = now.nanos_since(self.next_update) / self.update_period_ns + 1;
        let skipped = due.saturating_sub(MOST_UPDATES_AT_ONCE);
        self.next_update = self.next_update.plus_nanos(skipped * self.update_period_ns);
        for _ in skipped..due {
            match rate_at(self.next_update) {
                Some(bytes_per_s) => law.update(self.next_update, &self.store.queues, bytes_per_s),
                None => law.sit_out_period(),
            }
            self.next_update = self.next_update.plus_nanos(self.update_period_ns);
        }
    }

    /// Comes before the packets that arrive at `now`, and gives what [`admit`](Self::admit) needs for them.
    #[inline(always)]
    pub fn begin_batch(&mut self, now: Instant) -> Offset {
        self.occupancy.extend(now, self.len());
        self.fade.at(now)
    }

    /// Judges an arrival, and gives its queue. One that is refused is the caller's to discard.
    #[inline(always)]
    pub fn admit(
        &mut self,
        law: &mut impl Hooks,
        entry: &mut Entry<P>,
        leftover: Offset,
        idle_since: Option<Instant>,
        discard: Discard<P>,
    ) -> Result<usize, DropReason> {
        let queue = law.classify(&entry.packet);
        entry.tags.set_class(law.class_of(queue));
        self.ledger.count_arrival_in(entry.tags.class());

        let mut arrival = self.decision(entry.arrived_at, entry, queue).0;
        law.judge_arrival(&mut arrival, leftover, idle_since);
        let action = arrival.action;
        if action == Action::Drop {
            law.on_refused(DropReason::Aqm);
            return Err(DropReason::Aqm);
        }
        if !self.is_within_limit(entry.wire_bytes) && !self.make_room(law, entry.wire_bytes, discard) {
            law.on_refused(DropReason::Overflow);
            return Err(DropReason::Overflow);
        }
        if action == Action::Mark {
            self.ledger.count_mark(&mut entry.tags);
        }
        law.on_queued(queue, entry.wire_bytes);
        Ok(queue)
    }

    /// Stores a packet that was admitted.
    #[inline(always)]
    pub fn push(&mut self, queue: usize, entry: Entry<P>) {
        self.store.push(queue, entry);
    }

    /// The next packet for a wire that is free at `now`.
    #[inline(always)]
    pub fn pop(&mut self, law: &mut impl Hooks, now: Instant, discard: Discard<P>) -> Option<Entry<P>> {
        loop {
            let queue = law.next_queue(now, &self.store.queues);
            let mut entry = self.store.pop(queue)?;
            self.occupancy.extend(now, self.len() + 1);
            let (mut head, queues) = self.decision(now, &mut entry, queue);
            law.on_departure(&mut head, queues);
            match head.action {
                Action::Pass => return Some(entry),
                Action::Mark => {
                    self.ledger.count_mark(&mut entry.tags);
                    return Some(entry);
                }
                Action::Drop => self.ledger.discard(entry, DropReason::Aqm, discard),
            }
        }
    }

    #[inline(always)]
    fn decision<'a>(
        &'a mut self,
        now: Instant,
        entry: &'a mut Entry<P>,
        queue: usize,
    ) -> (Decision<'a>, &'a [Backlog]) {
        let decision = Decision {
            now,
            wire_bytes: entry.wire_bytes,
            waited_ns: now.nanos_after(entry.arrived_at),
            packet: &mut entry.packet,
            queue,
            backlog_bytes: self.store.bytes,
            rng: &mut self.rng,
            action: Action::Pass,
            signalling: self.signalling,
        };
        (decision, &self.store.queues)
    }

    #[inline(always)]
    fn is_within_limit(&self, wire_bytes: u32) -> bool {
        self.store.packets < self.limit.packets
            && self.store.bytes + u64::from(wire_bytes) <= self.limit.bytes
    }

    fn has_room_for(&self, wire_bytes: u32) -> bool {
        self.is_within_limit(wire_bytes) || (self.store.bytes == 0 && self.store.packets < self.limit.packets)
    }

    /// If there is no room, drops half of the queue that the law gives up, if any. Says whether there is room then.
    #[cold]
    fn make_room(&mut self, law: &impl Hooks, wire_bytes: u32, discard: Discard<P>) -> bool {
        if self.has_room_for(wire_bytes) {
            return true;
        }
        let Some(victim) = law.queue_to_shed(&self.store.queues) else { return false };
        let count = (self.store.queues[victim].packets() / 2).clamp(1, MOST_SHED_AT_ONCE);
        for shed in std::iter::from_fn(|| self.store.pop(victim)).take(count) {
            self.ledger.discard(shed, DropReason::Overflow, discard);
        }
        self.has_room_for(wire_bytes)
    }

    /// Exchanges settings with `successor`, which was made for `law`. It keeps the packets, and goes on from the
    /// old law's `probability`.
    pub fn adopt<L: Hooks>(
        &mut self,
        successor: &mut Self,
        law: &mut L,
        now: Instant,
        link: Nominal,
        probability: Probability,
    ) {
        swap(&mut self.limit, &mut successor.limit);
        swap(&mut self.signalling, &mut successor.signalling);
        swap(&mut self.update_period_ns, &mut successor.update_period_ns);
        self.next_update = now.plus_nanos(self.update_period_ns);
        self.store.take_room_from(&mut successor.store);
        if !L::IS_FIFO {
            self.store.requeue(&mut successor.store, |entry| {
                let queue = law.classify(&entry.packet);
                entry.tags.set_class(law.class_of(queue));
                law.on_queued(queue, entry.wire_bytes);
                queue
            });
        } else if self.store.queues.len() > 1 {
            self.store.requeue(&mut successor.store, |_| 0);
        }
        law.resume(&Handover { now, link, queues: &self.store.queues, probability });
        self.fade = Fade::new(now, probability, law.probability(now));
    }

    /// Fills in the queue's part of a snapshot, and the law's.
    #[inline]
    pub fn report(&mut self, law: &impl Hooks, snapshot: &mut Snapshot) {
        self.occupancy.extend(snapshot.at, self.len());
        snapshot.counters = self.ledger.counters;
        snapshot.queue_packets = self.len() as u64;
        snapshot.queue_bytes = self.store.bytes;
        snapshot.queue_integral = self.occupancy.integral;
        snapshot.queue_square_integral = self.occupancy.square_integral;
        snapshot.probability = self.probability(law, snapshot.at);
        let has_had_classes = self.ledger.queues != [QueueCounters::default(); 2];
        snapshot.queues = (law.class_of(0).is_some() || has_had_classes).then_some(self.ledger.queues);
        law.report(snapshot);
    }
}

//! The buffer under a [`Discipline`], which may keep several queues and act as packets leave.

use super::lanes::Lanes;
use super::{Queue, Waiting};
use crate::algorithm::{Discipline, Fate, Judged};
use crate::capacity::Capacity;
use crate::counters::Ledger;
use crate::{DropReason, Instant, Packet, Probability};

/// After this many updates with no packet, every law has come to rest, and the rest are skipped.
const MOST_UPDATES_AT_ONCE: u64 = 1 << 16;
/// RFC 8290, section 4.1.
const MOST_SHED_AT_ONCE: usize = 64;

pub(crate) struct Managed<P> {
    pub discipline: Box<dyn Discipline>,
    pub(super) lanes: Lanes<P>,
    period_ns: u64,
    next_update: Instant,
}

impl<P: Packet> Managed<P> {
    pub fn new(discipline: Box<dyn Discipline>) -> Self {
        let period_ns = discipline.period().map_or(u64::MAX, |period| period.as_nanos() as u64);
        Self {
            lanes: Lanes::new(discipline.lanes()),
            discipline,
            period_ns,
            next_update: Instant::from_nanos(period_ns),
        }
    }

    pub(super) fn start_at(&mut self, now: Instant) {
        self.next_update = now.plus_nanos(self.period_ns);
    }

    /// Makes the updates that were due by `now`. The queues have not changed since the last call.
    pub fn catch_up(&mut self, now: Instant, capacity: &Capacity) {
        if self.next_update > now {
            return;
        }
        let due = now.nanos_since(self.next_update) / self.period_ns + 1;
        let skipped = due.saturating_sub(MOST_UPDATES_AT_ONCE);
        self.next_update = self.next_update.plus_nanos(skipped * self.period_ns);
        for _ in skipped..due {
            let bytes_per_s = capacity.bytes_per_s_at(self.next_update).unwrap_or_default();
            self.discipline.update(self.next_update, &self.lanes.lanes, bytes_per_s);
            self.start_at(self.next_update);
        }
    }

    /// Takes a packet that an earlier law admitted.
    pub(super) fn inherit(&mut self, mut waiting: Waiting<P>) {
        let lane = self.discipline.classify(&waiting.packet);
        waiting.tags.set_class(self.discipline.class_of(lane));
        self.discipline.on_queued(lane, waiting.wire_bytes);
        self.lanes.push(lane, waiting);
    }
}

impl<P: Packet> Queue<P> {
    /// Judges an arrival, and queues it unless it is dropped.
    pub fn offer_managed(
        &mut self,
        mut waiting: Waiting<P>,
        capacity: &Capacity,
        ledger: &mut Ledger,
        discard: &mut dyn FnMut(P, DropReason),
    ) {
        let (now, wire_bytes, fits) =
            (waiting.since, waiting.wire_bytes, self.has_room_for(waiting.wire_bytes));
        let Some(managed) = &mut self.managed else { return };
        managed.catch_up(now, capacity);
        let Managed { discipline, lanes, .. } = managed;
        let lane = discipline.classify(&waiting.packet);
        waiting.tags.set_class(discipline.class_of(lane));
        ledger.count_arrival(waiting.tags.class());

        let mut judged = Judged::new(now, &mut waiting, lane, self.bytes, self.signalling, &mut self.rng);
        let leftover = self.remainder.add_to(Probability::ZERO, now);
        if leftover.sample(judged.rng) {
            judged.signal(leftover);
        } else {
            discipline.on_arrival(&mut judged);
        }
        let fate = judged.fate;
        if fate == Fate::Dropped {
            return ledger.discard(waiting, DropReason::Aqm, discard);
        }
        self.occupancy.extend(now, lanes.packets);
        if !fits {
            let victim = discipline.lane_to_shed(&lanes.lanes);
            let count = victim.map_or(0, |lane| (lanes.lanes[lane].packets / 2).clamp(1, MOST_SHED_AT_ONCE));
            for shed in std::iter::from_fn(|| lanes.pop(victim?)).take(count) {
                self.bytes -= u64::from(shed.wire_bytes);
                ledger.discard(shed, DropReason::Overflow, discard);
            }
            if !self.has_room_for(wire_bytes) {
                return ledger.discard(waiting, DropReason::Overflow, discard);
            }
        }
        if fate == Fate::Marked {
            ledger.count_mark(&mut waiting);
        }
        ledger.counters.admitted_bytes += u64::from(wire_bytes);
        self.bytes += u64::from(wire_bytes);
        if let Some(Managed { discipline, lanes, .. }) = &mut self.managed {
            discipline.on_queued(lane, wire_bytes);
            lanes.push(lane, waiting);
        }
    }

    /// The next packet for a wire that is free at `now`.
    pub fn pop_managed(
        &mut self,
        now: Instant,
        capacity: &Capacity,
        ledger: &mut Ledger,
        discard: &mut dyn FnMut(P, DropReason),
    ) -> Option<Waiting<P>> {
        let managed = self.managed.as_mut()?;
        managed.catch_up(now, capacity);
        let Managed { discipline, lanes, .. } = managed;
        loop {
            let lane = discipline.next_lane(&lanes.lanes)?;
            let mut head = lanes.pop(lane)?;
            self.occupancy.extend(now, lanes.packets + 1);
            self.bytes -= u64::from(head.wire_bytes);
            let mut judged = Judged::new(now, &mut head, lane, self.bytes, self.signalling, &mut self.rng);
            discipline.on_departure(&mut judged, &lanes.lanes);
            match judged.fate {
                Fate::Dropped => ledger.discard(head, DropReason::Aqm, discard),
                Fate::Marked => {
                    ledger.count_mark(&mut head);
                    return Some(head);
                }
                Fate::Passed => return Some(head),
            }
        }
    }
}

//! Queue, shaper and delay line, joined.

use std::time::Duration;

use crate::algorithm::{Arrival, price};
use crate::counters::Ledger;
use crate::delay_line::DelayLine;
use crate::loss::LossProcess;
use crate::queue::{Policy, Queue, Tags, Waiting};
use crate::shaper::Shaper;
use crate::{DropReason, Instant, Packet, Probability, QueueClass, Snapshot};

/// A packet at the far end of the link.
#[derive(Debug)]
pub struct Departure<P> {
    /// The packet.
    pub packet: P,
    /// When it was due there. A caller who asks later is late by the difference.
    pub due: Instant,
    pub(crate) stay: Stay,
}

/// A packet's nanoseconds in the queue and, in the top two bits, which queue. One word keeps the delay line small.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stay(u64);

impl Stay {
    const CLASS_SHIFT: u32 = 62;
    const LONGEST_NS: u64 = (1 << Self::CLASS_SHIFT) - 1;

    #[inline]
    fn new(queued_ns: u64, tags: Tags) -> Self {
        Self(queued_ns.min(Self::LONGEST_NS) | tags.class_bits() << Self::CLASS_SHIFT)
    }
}

impl<P> Departure<P> {
    /// How long it waited before its transmission began.
    #[inline]
    pub fn queueing_delay(&self) -> Duration {
        Duration::from_nanos(self.stay.0 & Stay::LONGEST_NS)
    }

    /// The queue that it waited in, where there were two.
    #[inline]
    pub fn queue(&self) -> Option<QueueClass> {
        Tags::from_class_bits(self.stay.0 >> Stay::CLASS_SHIFT).class()
    }
}

/// How a link converts between bytes and nominal packets.
#[derive(Clone, Copy)]
pub(crate) struct Scale {
    pub overhead_bytes: u32,
    pub packets_per_byte: f64,
}

impl Scale {
    /// A rate in nominal packets a second. An outage counts as a trickle, so that laws can divide by it.
    #[inline]
    pub fn capacity_pps(&self, bytes_per_s: Option<f64>) -> f64 {
        match bytes_per_s {
            None => f64::INFINITY,
            Some(0.0) => 1.0,
            Some(bytes_per_s) => bytes_per_s * self.packets_per_byte,
        }
    }
}

/// One direction of a bottleneck, made by [`LinkConfig::build`](crate::LinkConfig::build).
///
/// Every method that takes `now` first brings the link up to that time, and hands whatever it drops
/// to `discard`. The schedule depends on arrival times alone, never on when the caller looks. An
/// earlier `now` than the last is taken as the last.
pub struct Link<P> {
    queue: Queue<P>,
    shaper: Shaper,
    loss: Option<LossProcess>,
    delay_line: DelayLine<P>,
    scale: Scale,
    ledger: Ledger,
    now: Instant,
}

impl<P: Packet> Link<P> {
    pub(crate) fn new(
        queue: Queue<P>,
        shaper: Shaper,
        loss: Option<LossProcess>,
        delay_line: DelayLine<P>,
        scale: Scale,
    ) -> Self {
        Self { queue, shaper, loss, delay_line, scale, ledger: Ledger::default(), now: Instant::ZERO }
    }

    /// Makes room, so that the link never allocates while it holds no more than `packets`.
    pub fn reserve(&mut self, packets: usize) {
        self.queue.reserve(packets);
        self.delay_line.reserve(packets);
    }

    /// Takes the settings of `successor`, which [`build_successor`](crate::LinkConfig::build_successor)
    /// made, and leaves it the old ones. If room was reserved in `successor`, it neither allocates nor frees.
    ///
    /// No packet is lost, even if the new buffer is smaller. The packet being sent and those in flight
    /// keep their times, and are not overtaken. The new law starts from the old one's probability; where
    /// it cannot, the difference fades over a second.
    pub fn adopt(&mut self, now: Instant, successor: &mut Self, discard: &mut impl FnMut(P, DropReason)) {
        self.settle(now, discard);
        self.scale = successor.scale;
        self.shaper.adopt(self.now, &mut successor.shaper);
        self.delay_line.adopt(&mut successor.delay_line);
        std::mem::swap(&mut self.loss, &mut successor.loss);
        let link = Arrival {
            now: self.now,
            queue_packets: self.queue.bytes() as f64 * self.scale.packets_per_byte,
            capacity_pps: self.scale.capacity_pps(self.shaper.capacity.bytes_per_s_at(self.now)),
            ..Arrival::default()
        };
        self.queue.adopt(&mut successor.queue, &link);
        self.start_due(discard);
    }

    /// Offers a packet.
    #[inline(always)]
    pub fn enqueue(&mut self, now: Instant, mut packet: P, discard: &mut impl FnMut(P, DropReason)) {
        self.advance(now, discard);
        let wire_bytes = packet.len_bytes().saturating_add(self.scale.overhead_bytes);
        self.ledger.counters.arrived += 1;
        self.ledger.counters.arrived_bytes += u64::from(wire_bytes);
        let outcome = self.queue.draw_published(self.now, &mut packet, wire_bytes);
        let waiting = Waiting { packet, since: self.now, wire_bytes, tags: Tags::default() };
        match outcome {
            Some(outcome) => self.enter(waiting, outcome, discard),
            None => self.ask_law(waiting, discard),
        }
    }

    #[inline(never)]
    fn ask_law(&mut self, mut waiting: Waiting<P>, discard: &mut impl FnMut(P, DropReason)) {
        let (now, scale, free_at, wire_bytes) =
            (self.now, self.scale, self.shaper.free_at(), waiting.wire_bytes);
        if self.queue.managed.is_some() {
            self.queue.offer_managed(waiting, &self.shaper.capacity, &mut self.ledger, discard);
            if free_at <= now {
                self.transmit_managed(now, discard);
                self.start_due(discard);
            }
            return;
        }
        let arrival = |queue_bytes: u64| Arrival {
            now,
            size_packets: f64::from(wire_bytes) * scale.packets_per_byte,
            queue_packets: queue_bytes as f64 * scale.packets_per_byte,
            idle_since: (free_at <= now).then_some(free_at),
            capacity_pps: scale.capacity_pps(self.shaper.capacity.bytes_per_s_at(now)),
        };
        let outcome = self.queue.admit(now, &mut waiting.packet, wire_bytes, arrival);
        self.enter(waiting, outcome, discard);
    }

    /// `outcome` says whether the packet was marked, or why it is dropped.
    #[inline(always)]
    fn enter(
        &mut self,
        mut waiting: Waiting<P>,
        outcome: Result<bool, DropReason>,
        discard: &mut impl FnMut(P, DropReason),
    ) {
        match outcome {
            Ok(false) => {}
            Ok(true) => self.ledger.count_mark(&mut waiting),
            Err(reason) => return self.ledger.discard(waiting, reason, discard),
        }
        self.ledger.counters.admitted_bytes += u64::from(waiting.wire_bytes);
        if self.shaper.free_at() <= self.now {
            self.transmit(self.now, waiting, discard)
        } else {
            self.queue.push(waiting)
        }
    }

    /// Takes the next packet that has reached the far end by `now`.
    #[inline]
    pub fn release(&mut self, now: Instant, discard: &mut impl FnMut(P, DropReason)) -> Option<Departure<P>> {
        self.advance(now, discard);
        let departure = self.delay_line.pop_due(self.now)?;
        self.ledger.counters.sent += 1;
        Some(departure)
    }

    /// The link's totals and state at `now`.
    pub fn snapshot(&mut self, now: Instant, discard: &mut impl FnMut(P, DropReason)) -> Snapshot {
        self.settle(now, discard);
        let queue_packets = self.queue.len();
        self.queue.occupancy.extend(self.now, queue_packets);
        let discipline = self.queue.managed.as_ref().map(|managed| &managed.discipline);
        Snapshot {
            at: self.now,
            counters: self.ledger.counters,
            held: self.held() as u64,
            queue_packets: queue_packets as u64,
            queue_bytes: self.queue.bytes(),
            queue_integral: self.queue.occupancy.integral,
            queue_square_integral: self.queue.occupancy.square_integral,
            carried_bytes: self.shaper.carried_bytes(self.now),
            capacity_bytes: self.shaper.capacity_bytes(self.now),
            bytes_per_s: self.shaper.capacity.bytes_per_s_at(self.now),
            probability: self.queue.probability(self.now),
            queues: (discipline.is_some_and(|law| law.class_of(0).is_some())
                || self.ledger.queues != <[_; 2]>::default())
            .then_some(self.ledger.queues),
            round_trip_s: discipline.and_then(|law| law.round_trip_s()),
            virtual_queue_packets: match &self.queue.policy {
                Policy::PerPacket(aqm) => aqm.virtual_queue_packets(self.now),
                _ => None,
            },
            price: if let Policy::Priced(level, _) = self.queue.policy {
                Some(price::from_level(level))
            } else {
                None
            },
        }
    }

    /// Sets the probability that a sampled law has computed, or the level that stands for its price.
    /// Other laws keep their own.
    #[inline]
    pub fn set_probability(&mut self, probability: Probability) {
        if let Policy::Published(published) | Policy::Priced(published, _) = &mut self.queue.policy {
            *published = probability;
        }
    }

    /// When a packet next leaves the queue or reaches the far end.
    #[inline]
    pub fn next_deadline(&self) -> Option<Instant> {
        let next_start = (self.queue.len() > 0).then(|| self.shaper.free_at());
        next_start.into_iter().chain(self.delay_line.next_due()).min()
    }

    /// Packets in the queue, on the wire or in the delay line.
    #[inline]
    pub fn held(&self) -> usize {
        self.queue.len() + self.delay_line.len()
    }

    /// Starts every transmission that was due by `now`, each at its scheduled time.
    #[inline(always)]
    fn advance(&mut self, now: Instant, discard: &mut impl FnMut(P, DropReason)) {
        // Nothing can have fallen due since the last call, unless time has passed.
        if now > self.now {
            self.now = now;
            self.start_due(discard);
        }
    }

    #[inline(never)]
    fn start_due(&mut self, discard: &mut impl FnMut(P, DropReason)) {
        while self.shaper.free_at() <= self.now {
            let start = self.shaper.free_at();
            match self.queue.pop(start) {
                Some(head) => self.transmit(start, head, discard),
                None if self.queue.managed.is_some() && self.transmit_managed(start, discard) => {}
                None => break,
            }
        }
    }

    /// Advances, and brings a discipline's probability up to date as well.
    fn settle(&mut self, now: Instant, discard: &mut impl FnMut(P, DropReason)) {
        self.advance(now, discard);
        if let Some(managed) = &mut self.queue.managed {
            managed.catch_up(self.now, &self.shaper.capacity);
        }
    }

    /// Whether there was a packet to send.
    #[inline(never)]
    fn transmit_managed(&mut self, start: Instant, discard: &mut impl FnMut(P, DropReason)) -> bool {
        let head = self.queue.pop_managed(start, &self.shaper.capacity, &mut self.ledger, discard);
        head.map(|head| self.transmit(start, head, discard)).is_some()
    }

    #[inline(always)]
    fn transmit(&mut self, start: Instant, head: Waiting<P>, discard: &mut impl FnMut(P, DropReason)) {
        let sent = self.shaper.send(start, head.wire_bytes);
        if self.loss.as_mut().is_some_and(LossProcess::loses_next) {
            return self.ledger.discard(head, DropReason::Loss, discard);
        }
        self.delay_line.push(
            head.packet,
            sent.last_bit,
            Stay::new(sent.first_bit.nanos_since(head.since), head.tags),
        );
    }
}

//! Queue, shaper and delay line, joined.

use std::time::Duration;

use crate::algorithm::{Arrival, price};
use crate::delay_line::DelayLine;
use crate::loss::LossProcess;
use crate::queue::{Policy, Queue, Waiting};
use crate::shaper::Shaper;
use crate::{Counters, DropReason, Instant, Packet, Probability, Snapshot};

/// A packet at the far end of the link.
#[derive(Debug)]
pub struct Departure<P> {
    /// The packet.
    pub packet: P,
    /// When it was due there. A caller who asks later is late by the difference.
    pub due: Instant,
    pub(crate) queued_ns: u64,
}

impl<P> Departure<P> {
    /// How long it waited before its transmission began.
    #[inline]
    pub fn queueing_delay(&self) -> Duration {
        Duration::from_nanos(self.queued_ns)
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
    counters: Counters,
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
        Self { queue, shaper, loss, delay_line, scale, counters: Counters::default(), now: Instant::ZERO }
    }

    /// Makes room, so that the link never allocates while it holds no more than `packets`.
    pub fn reserve(&mut self, packets: usize) {
        self.queue.reserve(packets);
        self.delay_line.reserve(packets);
    }

    /// Takes the settings of `successor`, which [`build_successor`](crate::LinkConfig::build_successor)
    /// made, and leaves it the old ones. It neither allocates nor frees.
    ///
    /// No packet is lost, even if the new buffer is smaller. The packet being sent and those in flight
    /// keep their times, and are not overtaken. The new law starts from the old one's probability; where
    /// it cannot, the difference fades over a second.
    pub fn adopt(&mut self, now: Instant, successor: &mut Self, discard: &mut impl FnMut(P, DropReason)) {
        self.advance(now, discard);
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
    }

    /// Offers a packet.
    #[inline]
    pub fn enqueue(&mut self, now: Instant, mut packet: P, discard: &mut impl FnMut(P, DropReason)) {
        self.advance(now, discard);
        let (now, scale, free_at) = (self.now, self.scale, self.shaper.free_at());
        let wire_bytes = packet.len_bytes().saturating_add(scale.overhead_bytes);
        let is_idle = free_at <= now;
        self.counters.arrived += 1;
        self.counters.arrived_bytes += u64::from(wire_bytes);

        let arrival = |queue_bytes: u64| Arrival {
            now,
            size_packets: f64::from(wire_bytes) * scale.packets_per_byte,
            queue_packets: queue_bytes as f64 * scale.packets_per_byte,
            idle_since: is_idle.then_some(free_at),
            capacity_pps: scale.capacity_pps(self.shaper.capacity.bytes_per_s_at(now)),
        };
        match self.queue.admit(now, &mut packet, wire_bytes, arrival) {
            Ok(marked) => self.counters.marked += u64::from(marked),
            Err(reason) => {
                self.counters.dropped.count(reason);
                self.counters.overflow_bytes +=
                    if reason == DropReason::Overflow { wire_bytes.into() } else { 0 };
                return discard(packet, reason);
            }
        }
        self.counters.admitted_bytes += u64::from(wire_bytes);
        let waiting = Waiting { packet, since: now, wire_bytes };
        if is_idle { self.transmit(now, waiting, discard) } else { self.queue.push(waiting) }
    }

    /// Takes the next packet that has reached the far end by `now`.
    #[inline]
    pub fn release(&mut self, now: Instant, discard: &mut impl FnMut(P, DropReason)) -> Option<Departure<P>> {
        self.advance(now, discard);
        let departure = self.delay_line.pop_due(self.now)?;
        self.counters.sent += 1;
        Some(departure)
    }

    /// The link's totals and state at `now`.
    pub fn snapshot(&mut self, now: Instant, discard: &mut impl FnMut(P, DropReason)) -> Snapshot {
        self.advance(now, discard);
        let queue_packets = self.queue.len();
        self.queue.occupancy.extend(self.now, queue_packets);
        Snapshot {
            at: self.now,
            counters: self.counters,
            held: self.held() as u64,
            queue_packets: queue_packets as u64,
            queue_bytes: self.queue.bytes(),
            queue_integral: self.queue.occupancy.integral,
            queue_square_integral: self.queue.occupancy.square_integral,
            carried_bytes: self.shaper.carried_bytes(self.now),
            capacity_bytes: self.shaper.capacity_bytes(self.now),
            bytes_per_s: self.shaper.capacity.bytes_per_s_at(self.now),
            probability: self.queue.probability(self.now),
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
    #[inline]
    fn advance(&mut self, now: Instant, discard: &mut impl FnMut(P, DropReason)) {
        self.now = self.now.max(now);
        while self.shaper.free_at() <= self.now {
            let start = self.shaper.free_at();
            let Some(head) = self.queue.pop(start) else { break };
            self.transmit(start, head, discard);
        }
    }

    #[inline]
    fn transmit(&mut self, start: Instant, head: Waiting<P>, discard: &mut impl FnMut(P, DropReason)) {
        let sent = self.shaper.send(start, head.wire_bytes);
        if self.loss.as_mut().is_some_and(LossProcess::loses_next) {
            self.counters.dropped.count(DropReason::Loss);
            return discard(head.packet, DropReason::Loss);
        }
        self.delay_line.push(head.packet, sent.last_bit, sent.first_bit.nanos_since(head.since));
    }
}

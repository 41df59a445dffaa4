//! One direction of a bottleneck: its law, and the stages that packets go through.

mod capacity;
mod delay_line;
mod departure;
mod impairments;
mod parts;
mod ring;
mod scale;
mod shaper;
mod stages;
mod trace;

use crate::algorithm::{AnyDiscipline, with_discipline};
use crate::queue::{Discard, Hooks, Queue};
use crate::{DropReason, Instant, LinkConfig, Packet, Probability, Rng, Snapshot};
pub use capacity::RateStep;
pub(crate) use capacity::{Capacity, Schedule};
use delay_line::DelayLine;
pub use delay_line::Departures;
pub use departure::Departure;
use impairments::Impairments;
pub use impairments::{GilbertElliott, Loss};
pub(crate) use parts::Parts;
pub(crate) use scale::Scale;
use shaper::Shaper;
use stages::Stages;
pub(crate) use trace::OPPORTUNITY_BYTES;
pub use trace::{Trace, TraceError};

/// One direction of a bottleneck, made by [`LinkConfig::build`].
///
/// Every method that takes `now` first brings the link up to that time, and hands whatever it drops
/// to `discard`. The schedule depends on arrival times alone, never on when the caller looks. An
/// earlier `now` than the last is taken as the last.
pub struct Link<P> {
    law: AnyDiscipline,
    stages: Stages<P>,
}

impl<P: Packet> Link<P> {
    pub(crate) fn new(config: &LinkConfig, parts: Parts, mut law: AnyDiscipline, seed: u64) -> Self {
        // Separate streams, so that the AQM's draws do not change which packets the wire loses.
        let mut streams = Rng::new(seed);
        let mut law_stream = streams.fork();
        let queue = with_discipline!(&mut law, law => {
            law.draw_key(&mut law_stream);
            Queue::new(law, parts.limit, parts.signalling, law_stream)
        });
        let stages = Stages {
            queue,
            shaper: Shaper::new(parts.capacity),
            impairments: Impairments::new(config, &mut streams),
            delay_line: DelayLine::new(config.delay.unwrap_or_default().nanos()),
            scale: parts.scale,
            now: Instant::ZERO,
        };
        Self { law, stages }
    }

    /// Makes room, so that the link never allocates while it holds no more than `packets`.
    pub fn reserve(&mut self, packets: usize) {
        self.stages.queue.reserve(packets);
        self.stages.delay_line.reserve(packets, self.stages.impairments.may_reorder());
    }

    /// Takes the settings of `successor`, which [`build_successor`](crate::LinkConfig::build_successor)
    /// made, and leaves it the old ones. If room was reserved in `successor`, it neither allocates nor frees.
    ///
    /// No packet is lost, even if the new buffer is smaller. The packet being sent and those in flight
    /// keep their times, and are not overtaken. The new law starts from the old one's probability; where
    /// it cannot, the difference fades over a second.
    pub fn adopt(&mut self, now: Instant, successor: &mut Self, discard: &mut impl FnMut(P, DropReason)) {
        self.settle(now, discard);
        let (stages, new) = (&mut self.stages, &mut successor.stages);
        let now = stages.now;
        stages.scale = new.scale;
        stages.shaper.adopt(now, &mut new.shaper);
        let last_due = stages.delay_line.adopt(&mut new.delay_line);
        stages.impairments.adopt(&mut new.impairments, last_due);

        let probability = with_discipline!(&self.law, law => stages.queue.probability(law, now));
        std::mem::swap(&mut self.law, &mut successor.law);
        self.law.inherit(&successor.law);
        let link = stages.nominal();
        with_discipline!(&mut self.law, law => stages.queue.adopt(&mut new.queue, law, now, link, probability));
        self.start_due(discard);
    }

    /// Offers a packet.
    #[inline(always)]
    pub fn enqueue(&mut self, now: Instant, packet: P, discard: &mut impl FnMut(P, DropReason)) {
        self.enqueue_batch(now, std::iter::once(packet), discard);
    }

    /// Offers packets that arrive together. The result is that of [`enqueue`](Self::enqueue) for each in turn,
    /// at less cost.
    #[inline(always)]
    pub fn enqueue_batch(
        &mut self,
        now: Instant,
        packets: impl IntoIterator<Item = P>,
        discard: &mut impl FnMut(P, DropReason),
    ) {
        self.advance(now, discard);
        with_discipline!(&mut self.law, law => self.stages.enqueue(law, packets.into_iter(), discard));
    }

    /// Takes the next packet that has reached the far end by `now`.
    #[inline]
    pub fn release(&mut self, now: Instant, discard: &mut impl FnMut(P, DropReason)) -> Option<Departure<P>> {
        self.release_batch(now, discard).next()
    }

    /// Gives the packets that have reached the far end by `now`, as [`release`](Self::release) would
    /// one by one. Those that the caller does not take stay in the link.
    #[inline]
    pub fn release_batch(
        &mut self,
        now: Instant,
        discard: &mut impl FnMut(P, DropReason),
    ) -> Departures<'_, P> {
        self.advance(now, discard);
        let Stages { queue, delay_line, now, .. } = &mut self.stages;
        Departures { delay_line, sent: &mut queue.ledger.counters.sent, now: *now }
    }

    /// The link's totals and state at `now`.
    pub fn snapshot(&mut self, now: Instant, discard: &mut impl FnMut(P, DropReason)) -> Snapshot {
        self.settle(now, discard);
        let Stages { shaper, now, .. } = &self.stages;
        let mut snapshot = Snapshot {
            at: *now,
            held: self.held() as u64,
            carried_bytes: shaper.carried_bytes(*now),
            capacity_bytes: shaper.capacity_bytes(*now),
            bytes_per_s: shaper.capacity.bytes_per_s_at(*now),
            ..Snapshot::default()
        };
        with_discipline!(&self.law, law => self.stages.queue.report(law, &mut snapshot));
        snapshot
    }

    /// Sets the probability that a sampled law has computed, or the level that stands for its price.
    /// Other laws keep their own.
    #[inline]
    pub fn set_probability(&mut self, probability: Probability) {
        with_discipline!(&mut self.law, law => law.set_output(probability));
    }

    /// When a packet next leaves the queue or reaches the far end.
    #[inline]
    pub fn next_deadline(&self) -> Option<Instant> {
        let Stages { queue, shaper, delay_line, .. } = &self.stages;
        let next_start = (queue.len() > 0).then(|| shaper.free_at());
        next_start.into_iter().chain(delay_line.next_due()).min()
    }

    /// Packets in the queue, on the wire or in the delay line.
    #[inline]
    pub fn held(&self) -> usize {
        self.stages.queue.len() + self.stages.delay_line.len()
    }

    #[inline(always)]
    fn advance(&mut self, now: Instant, discard: Discard<P>) {
        // Nothing can have fallen due since the last call, unless time has passed.
        if now > self.stages.now {
            self.stages.now = now;
            if self.stages.shaper.free_at() <= now {
                self.start_due(discard);
            }
        }
    }

    #[inline(never)]
    fn start_due(&mut self, discard: Discard<P>) {
        with_discipline!(&mut self.law, law => self.stages.start_due(law, discard));
    }

    /// Advances, and brings the law's probability up to date as well.
    fn settle(&mut self, now: Instant, discard: Discard<P>) {
        self.advance(now, discard);
        with_discipline!(&mut self.law, law => self.stages.catch_up(law, self.stages.now));
    }
}

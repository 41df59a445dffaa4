//! One direction of a bottleneck: its law, and the stages that packets go through.

mod capacity;
mod delay_line;
mod departure;
mod guard;
mod impairments;
mod parts;
mod ring;
mod scale;
mod schedule;
mod shaper;
mod stages;
mod stopwatch;
mod timeline;
mod trace;

use crate::algorithm::{AnyDiscipline, with_discipline};
use crate::queue::{Discard, Hooks, Queue};
use crate::{DropReason, Instant, LinkConfig, Packet, Probability, Rng, Snapshot};
pub(crate) use capacity::Capacity;
use delay_line::DelayLine;
pub use delay_line::Departures;
pub use departure::Departure;
use guard::Guard;
pub(crate) use guard::Relief;
use impairments::Impairments;
pub(crate) use impairments::LossStates;
pub use impairments::{Distribution, GilbertElliott, HoldBack, Jitter, Loss, Reorder, ShapedJitter};
pub(crate) use parts::Parts;
pub(crate) use scale::Scale;
pub(crate) use schedule::Schedule;
use stages::Stages;
use stopwatch::Stopwatch;
pub(crate) use timeline::{Changes, NEVER_NS, Timeline};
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
        let (stopwatch, shaper) =
            Stopwatch::new(parts.capacity, config.starts_at, config.awaited_timelines());
        let mut stages = Stages {
            queue,
            shaper,
            impairments: Impairments::new(config, &mut streams),
            delay_line: DelayLine::new(config.delay.unwrap_or_default().nanos()),
            scale: parts.scale,
            guard: Guard::new(parts.guard_aim),
            stopwatch,
            on_wire: None,
            is_plain: false,
            now: Instant::ZERO,
        };
        stages.choose_path();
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
    /// keep their times, and are not overtaken; only on a link with outages does the first go on at the new rate.
    /// The new law starts from the old one's probability; where it cannot, the difference fades over a second.
    pub fn adopt(&mut self, now: Instant, successor: &mut Self, discard: &mut impl FnMut(P, DropReason)) {
        self.settle(now, discard);
        let (stages, new) = (&mut self.stages, &mut successor.stages);
        let now = stages.now;
        stages.scale = new.scale;
        let unsent =
            stages.on_wire.take().map(|(head, sent)| (head, stages.shaper.recall(now), sent.first_bit));
        stages.stopwatch.adopt(&mut new.stopwatch, &mut new.shaper);
        stages.shaper.adopt(now, &mut new.shaper);
        let usage = stages.usage(now);
        stages.guard.adopt(&new.guard, now, usage);
        let last_due = stages.delay_line.adopt(&mut new.delay_line);
        stages.impairments.adopt(&mut new.impairments, last_due);
        stages.choose_path();
        if let Some((head, bytes, first_bit)) = unsent {
            stages.send_part(head, bytes, Some(first_bit).filter(|&first_bit| first_bit <= now), discard);
        }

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
        Departures { delay_line, counters: &mut queue.ledger.counters, now: *now }
    }

    /// The link's totals and state at `now`.
    pub fn snapshot(&mut self, now: Instant, discard: &mut impl FnMut(P, DropReason)) -> Snapshot {
        self.settle(now, discard);
        let Stages { shaper, guard, stopwatch, now, .. } = &self.stages;
        let bytes_per_s = shaper.bytes_per_s_at(*now);
        let mut snapshot = Snapshot {
            at: *now,
            held: self.held() as u64,
            carried_bytes: shaper.carried_bytes(*now),
            capacity_bytes: shaper.capacity_bytes(*now),
            bytes_per_s,
            relief: guard.relief,
            is_held: guard.holds_at(bytes_per_s),
            origin: stopwatch.origin(),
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
        let Stages { queue, shaper, delay_line, on_wire, .. } = &self.stages;
        let next_start = (queue.len() > 0 || on_wire.is_some()).then(|| shaper.free_at());
        next_start.into_iter().chain(delay_line.next_due()).min()
    }

    /// Packets in the queue, on the wire or in the delay line.
    #[inline]
    pub fn held(&self) -> usize {
        self.stages.queue.len() + usize::from(self.stages.on_wire.is_some()) + self.stages.delay_line.len()
    }

    /// Whether the link has a `duplicate`, and so needs [`Departures::copying`].
    #[doc(hidden)]
    #[inline]
    pub fn may_duplicate(&self) -> bool {
        self.stages.impairments.may_duplicate()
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

//! What the queue asks of a law beyond the public trait: statistics, and taking over a running link.

use super::decision::Decision;
use super::discipline::Discipline;
use super::fade::Offset;
use super::store::Backlog;
use crate::{DropReason, Instant, Probability, QueueClass, Rng, Snapshot};

/// A link in the nominal packets that control laws count in.
#[derive(Clone, Copy, Default)]
pub(crate) struct Nominal {
    pub packets_per_byte: f64,
    pub capacity_pps: f64,
    /// Whether the guard holds the law still, for an outage.
    pub is_held: bool,
}

/// What another law leaves behind.
pub(crate) struct Handover<'a> {
    pub now: Instant,
    pub link: Nominal,
    pub queues: &'a [Backlog],
    pub probability: Probability,
}

pub(crate) trait Hooks: Discipline {
    /// Whether it has one queue, and acts only on arrival. A packet that finds the wire idle then skips the store.
    const IS_FIFO: bool = false;

    fn draw_key(&mut self, _rng: &mut Rng) {}

    /// Which queue of the statistics this one is.
    #[inline]
    fn class_of(&self, _queue: usize) -> Option<QueueClass> {
        None
    }

    /// Comes before the packets that arrive at one instant.
    #[inline]
    fn begin_batch(&mut self, _link: impl FnOnce() -> Nominal) {}

    /// Judges an arrival, with what is left of an earlier law's probability. `idle_since` is when the wire fell
    /// idle, if it is.
    #[inline(always)]
    fn judge_arrival(&mut self, arrival: &mut Decision, leftover: Offset, _idle_since: Option<Instant>) {
        match leftover.draw(arrival.rng) {
            Some(probability) => _ = arrival.signal(probability),
            None => self.on_arrival(arrival),
        }
    }

    /// The arrival just judged was dropped.
    #[inline]
    fn on_refused(&mut self, _reason: DropReason) {}

    #[inline]
    fn on_queued(&mut self, _queue: usize, _wire_bytes: u32) {}

    /// The queue that gives way when the buffer is full. With `None`, the arrival does.
    #[inline]
    fn queue_to_shed(&self, _queues: &[Backlog]) -> Option<usize> {
        None
    }

    /// Takes the output of its control loop.
    #[inline]
    fn set_output(&mut self, _output: Probability) {}

    /// Takes the place of an update while the guard holds it still.
    fn sit_out_period(&mut self) {}

    /// How hard it pushes the senders back, for the guard.
    fn pressure(&self, now: Instant) -> Probability {
        self.probability(now)
    }

    /// Keeps what it can of an earlier law of its own kind, before it is given that one's packets.
    fn inherit(&mut self, _earlier: &Self) {}

    /// Takes over from another law, with a probability no higher than that one's.
    fn resume(&mut self, _handover: &Handover) {}

    /// Adds what only this law knows.
    #[inline]
    fn report(&self, _snapshot: &mut Snapshot) {}
}

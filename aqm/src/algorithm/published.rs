//! The packets' half of a sampled law: it signals at random, with the probability that the control loop last gave.

use crate::queue::{Decision, Discipline, Hooks, Offset};
use crate::{Instant, Probability};

/// Without a control loop, this is tail-drop.
#[derive(Default)]
pub(crate) struct Published(Probability);

impl Discipline for Published {
    #[inline]
    fn probability(&self, _now: Instant) -> Probability {
        self.0
    }
}

impl Hooks for Published {
    const IS_FIFO: bool = true;

    #[inline(always)]
    fn judge_arrival(&mut self, arrival: &mut Decision, leftover: Offset, _idle_since: Option<Instant>) {
        let probability = leftover.add_to(self.0);
        arrival.packet.note_probability(probability);
        if probability.sample(arrival.rng) {
            arrival.signal(probability);
        }
    }

    #[inline]
    fn set_output(&mut self, probability: Probability) {
        self.0 = probability;
    }
}

//! What the probability had over that of a new law that could not start from it. It fades away.

use crate::{Instant, Probability, Rng};

const FADE_NS: u64 = 1_000_000_000;

#[derive(Clone, Copy, Default)]
pub(super) struct Fade {
    amount: f64,
    until: Instant,
}

impl Fade {
    pub fn new(now: Instant, before: Probability, after: Probability) -> Self {
        Self { amount: before.get() - after.get(), until: now.plus_nanos(FADE_NS) }
    }

    #[inline]
    pub fn at(self, now: Instant) -> Offset {
        match self.until.nanos_since(now) {
            0 => Offset(None),
            left_ns => Offset(Some(self.amount * left_ns as f64 / FADE_NS as f64)),
        }
    }
}

/// What is left of it at one instant.
#[derive(Clone, Copy)]
pub(crate) struct Offset(Option<f64>);

impl Offset {
    #[inline]
    pub fn add_to(self, probability: Probability) -> Probability {
        self.0.map_or(probability, |offset| Probability::clamped(probability.get() + offset))
    }

    /// Itself as a probability, if a draw with that probability comes true.
    #[inline]
    pub fn draw(self, rng: &mut Rng) -> Option<Probability> {
        self.0.map(Probability::clamped).filter(|probability| probability.sample(rng))
    }
}

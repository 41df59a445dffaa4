//! Seeded randomness.

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng as _, SeedableRng};

/// A random stream. The generator is pinned (xoshiro256++), so a seed means the same in every release.
#[derive(Clone, Debug)]
pub struct Rng(Xoshiro256PlusPlus);

impl Rng {
    /// The stream for `seed`.
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    /// Another stream, independent of this one.
    pub fn fork(&mut self) -> Self {
        Self::new(self.0.next_u64())
    }

    pub(crate) fn next_key(&mut self) -> [u64; 2] {
        [self.0.next_u64(), self.0.next_u64()]
    }

    /// A uniform draw from [0, 1).
    #[inline]
    pub fn next_unit(&mut self) -> f64 {
        (self.0.next_u64() >> 11) as f64 / (1u64 << 53) as f64
    }
}

/// A number from 0 to 1, never NaN.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Probability(f64);

impl Probability {
    /// Never.
    pub const ZERO: Self = Self(0.0);
    /// Always.
    pub const ONE: Self = Self(1.0);

    /// Limits `value` to [0, 1]. NaN becomes 0.
    #[inline]
    pub fn clamped(value: f64) -> Self {
        if value > 0.0 { Self(value.min(1.0)) } else { Self::ZERO }
    }

    /// The plain number.
    #[inline]
    pub fn get(self) -> f64 {
        self.0
    }

    /// True with this probability.
    #[inline]
    pub fn sample(self, rng: &mut Rng) -> bool {
        self.0 > 0.0 && rng.next_unit() < self.0
    }
}

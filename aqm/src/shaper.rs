//! The wire: sends one packet at a time, at the link's rate.

use crate::Instant;
use crate::units::Rate;

/// Times carry this many binary digits below the nanosecond, so rounding does not add up.
const FRACTION_BITS: u32 = 32;

pub(crate) struct Shaper {
    /// `None` sends at once.
    rate: Option<Rate>,
    nanos_per_byte_fixed: u64,
    free_at: Instant,
    free_at_fraction: u32,
    started_bytes: u64,
}

impl Shaper {
    pub fn new(rate: Option<Rate>) -> Self {
        let nanos_per_byte = rate.map_or(0.0, |rate| 1e9 / rate.bytes_per_s());
        Self {
            rate,
            nanos_per_byte_fixed: (nanos_per_byte * (1u64 << FRACTION_BITS) as f64).ceil() as u64,
            free_at: Instant::ZERO,
            free_at_fraction: 0,
            started_bytes: 0,
        }
    }

    /// When the last bit of the latest packet leaves.
    #[inline]
    pub fn free_at(&self) -> Instant {
        self.free_at
    }

    /// Sends `bytes` from `start`, which is not before `free_at`, and returns when they have left.
    #[inline]
    pub fn send(&mut self, start: Instant, bytes: u32) -> Instant {
        if start > self.free_at {
            // Idle time earns no credit.
            self.free_at = start;
            self.free_at_fraction = 0;
        }
        let fixed =
            u128::from(bytes) * u128::from(self.nanos_per_byte_fixed) + u128::from(self.free_at_fraction);
        self.free_at = self.free_at.plus_nanos((fixed >> FRACTION_BITS) as u64);
        self.free_at_fraction = fixed as u32;
        self.started_bytes += u64::from(bytes);
        self.free_at
    }

    pub fn carried_bytes(&self, now: Instant) -> f64 {
        let unsent_bytes = self.bytes_in(self.free_at.nanos_since(now)).unwrap_or(0.0);
        self.started_bytes as f64 - unsent_bytes
    }

    pub fn capacity_bytes(&self, now: Instant) -> Option<f64> {
        self.bytes_in(now.as_nanos())
    }

    fn bytes_in(&self, nanos: u64) -> Option<f64> {
        self.rate.map(|rate| rate.bytes_per_s() * nanos as f64 / 1e9)
    }
}

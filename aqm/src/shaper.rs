//! The wire: sends one packet at a time, at the link's rate.

use crate::Instant;
use crate::capacity::Capacity;

/// Times carry this many binary digits below the nanosecond, so rounding does not add up.
const FRACTION_BITS: u32 = 32;

/// When a packet's first and last bits leave.
pub(crate) struct Transmission {
    pub first_bit: Instant,
    pub last_bit: Instant,
}

pub(crate) struct Shaper {
    pub capacity: Capacity,
    free_at: Instant,
    started_bytes: u64,
    /// For a constant rate.
    nanos_per_byte_fixed: u64,
    free_at_fraction: u32,
    /// For a changing one: how much of all the capacity so far was used or let pass.
    spent_bytes: f64,
}

impl Shaper {
    pub fn new(capacity: Capacity) -> Self {
        let nanos_per_byte = capacity.nominal_bytes_per_s().map_or(0.0, |bytes_per_s| 1e9 / bytes_per_s);
        Self {
            capacity,
            free_at: Instant::ZERO,
            started_bytes: 0,
            nanos_per_byte_fixed: (nanos_per_byte * (1u64 << FRACTION_BITS) as f64).ceil() as u64,
            free_at_fraction: 0,
            spent_bytes: 0.0,
        }
    }

    /// When the last bit of the latest packet leaves.
    #[inline]
    pub fn free_at(&self) -> Instant {
        self.free_at
    }

    /// Sends `bytes` from `start`, which is not before `free_at`. Idle time earns no credit.
    #[inline]
    pub fn send(&mut self, start: Instant, bytes: u32) -> Transmission {
        self.started_bytes += u64::from(bytes);
        if self.capacity.changes() {
            return self.send_at_changing_rate(start, bytes);
        }
        if start > self.free_at {
            self.free_at = start;
            self.free_at_fraction = 0;
        }
        let fixed =
            u128::from(bytes) * u128::from(self.nanos_per_byte_fixed) + u128::from(self.free_at_fraction);
        self.free_at = self.free_at.plus_nanos((fixed >> FRACTION_BITS) as u64);
        self.free_at_fraction = fixed as u32;
        Transmission { first_bit: start, last_bit: self.free_at }
    }

    fn send_at_changing_rate(&mut self, start: Instant, bytes: u32) -> Transmission {
        if start > self.free_at {
            self.spent_bytes = self.capacity.bytes_before(start).unwrap_or(0.0);
        }
        let first_bit = match self.capacity {
            // The wait for an opportunity is time spent queueing.
            Capacity::Traced(_) => self.capacity.time_to_carry(self.spent_bytes + 1.0).max(start),
            _ => start,
        };
        self.spent_bytes += f64::from(bytes);
        self.free_at = self.capacity.time_to_carry(self.spent_bytes).max(start);
        Transmission { first_bit, last_bit: self.free_at }
    }

    /// The bytes that left before `now`.
    pub fn carried_bytes(&self, now: Instant) -> f64 {
        let unsent_bytes = match &self.capacity {
            Capacity::Constant(rate) => rate.bytes_per_s() * self.free_at.nanos_since(now) as f64 / 1e9,
            changing => (self.spent_bytes - changing.bytes_before(now).unwrap_or(0.0)).max(0.0),
        };
        self.started_bytes as f64 - unsent_bytes
    }
}

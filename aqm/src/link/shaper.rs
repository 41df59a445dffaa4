//! The wire: sends one packet at a time, at the link's rate.

use super::capacity::Capacity;
use crate::Instant;

/// Times carry this many binary digits below the nanosecond, so rounding does not add up.
const FRACTION_BITS: u32 = 32;

/// When a packet's first and last bits leave.
pub(crate) struct Transmission {
    pub first_bit: Instant,
    pub last_bit: Instant,
}

pub(crate) struct Shaper {
    capacity: Capacity,
    /// When the capacity's own time began.
    origin: Instant,
    free_at: Instant,
    started_bytes: u64,
    /// For a constant rate.
    nanos_per_byte_fixed: u64,
    free_at_fraction: u32,
    /// For a changing one: how much of all the capacity so far was used or let pass.
    spent_bytes: f64,
    change: Change,
}

/// What the latest change of settings left behind.
#[derive(Clone, Copy, Default)]
struct Change {
    /// When the packet then on the wire ends, and the new capacity begins.
    settles_at: Instant,
    /// The rate at which that packet goes on.
    bytes_per_ns: f64,
    /// The capacity that had gone unused.
    idle_bytes: f64,
    /// What makes the new capacity's running total continue the old one's.
    offset_bytes: f64,
}

impl Shaper {
    pub fn new(capacity: Capacity) -> Self {
        let nanos_per_byte = capacity.nominal_bytes_per_s().map_or(0.0, |bytes_per_s| 1e9 / bytes_per_s);
        Self {
            capacity,
            origin: Instant::ZERO,
            free_at: Instant::ZERO,
            started_bytes: 0,
            nanos_per_byte_fixed: (nanos_per_byte * (1u64 << FRACTION_BITS) as f64).ceil() as u64,
            free_at_fraction: 0,
            spent_bytes: 0.0,
            change: Change::default(),
        }
    }

    pub fn set_origin(&mut self, origin: Instant) {
        self.origin = origin;
    }

    pub fn has_outages(&self) -> bool {
        self.capacity.has_outages()
    }

    #[inline]
    pub fn bytes_per_s_at(&self, now: Instant) -> Option<f64> {
        self.capacity.bytes_per_s_at(self.own_time(now))
    }

    #[inline]
    fn own_time(&self, now: Instant) -> Instant {
        Instant::from_nanos(now.nanos_since(self.origin))
    }

    fn bytes_before(&self, now: Instant) -> Option<f64> {
        self.capacity.bytes_before(self.own_time(now))
    }

    fn time_to_carry(&self, bytes: f64) -> Instant {
        self.origin.plus_nanos(self.capacity.time_to_carry(bytes).as_nanos())
    }

    /// Takes back what is left of the packet on the wire, at a changing rate. Gives those bytes.
    pub fn recall(&mut self, now: Instant) -> u32 {
        let unsent_bytes = (self.started_bytes as f64 - self.carried_bytes(now)) as u32;
        self.started_bytes -= u64::from(unsent_bytes);
        self.spent_bytes = self.bytes_before(now).unwrap_or(0.0);
        self.free_at = now;
        unsent_bytes
    }

    /// Exchanges capacity with `successor`, from the end of the packet that is on the wire.
    pub fn adopt(&mut self, now: Instant, successor: &mut Self) {
        let (carried_bytes, settles_at) = (self.carried_bytes(now), self.free_at.max(now));
        let idle_bytes =
            self.capacity_bytes(now).map_or(self.change.idle_bytes, |bytes| bytes - carried_bytes);
        std::mem::swap(&mut self.capacity, &mut successor.capacity);
        self.origin = successor.origin;
        self.nanos_per_byte_fixed = successor.nanos_per_byte_fixed;
        self.free_at = settles_at;
        self.spent_bytes = self.bytes_before(settles_at).unwrap_or(0.0);
        self.change = Change {
            settles_at,
            bytes_per_ns: (self.started_bytes as f64 - carried_bytes)
                / settles_at.nanos_since(now).max(1) as f64,
            idle_bytes,
            offset_bytes: self.started_bytes as f64 + idle_bytes - self.spent_bytes,
        };
    }

    /// When the last bit of the latest packet leaves.
    #[inline]
    pub fn free_at(&self) -> Instant {
        self.free_at
    }

    /// Lets the time until `now` go unused. It earns no credit.
    #[inline]
    pub fn idle_until(&mut self, now: Instant) {
        if now <= self.free_at {
            return;
        }
        self.free_at = now;
        if self.capacity.changes() {
            self.spent_bytes = self.bytes_before(now).unwrap_or(0.0);
        } else {
            self.free_at_fraction = 0;
        }
    }

    /// Sends `bytes` from `free_at`.
    #[inline(always)]
    pub fn send(&mut self, bytes: u32) -> Transmission {
        let start = self.free_at;
        self.started_bytes += u64::from(bytes);
        if self.capacity.changes() {
            return self.send_at_changing_rate(start, bytes);
        }
        let fixed =
            u128::from(bytes) * u128::from(self.nanos_per_byte_fixed) + u128::from(self.free_at_fraction);
        self.free_at = self.free_at.plus_nanos((fixed >> FRACTION_BITS) as u64);
        self.free_at_fraction = fixed as u32;
        Transmission { first_bit: start, last_bit: self.free_at }
    }

    #[inline(never)]
    fn send_at_changing_rate(&mut self, start: Instant, bytes: u32) -> Transmission {
        let first_bit = match &self.capacity {
            // The wait for an opportunity, or for the end of an outage, is time spent queueing.
            Capacity::Traced(_) => self.time_to_carry(self.spent_bytes + 1.0).max(start),
            Capacity::Scheduled(schedule) if schedule.has_outages => {
                self.origin.plus_nanos(schedule.resumes_at(self.own_time(start).as_nanos()))
            }
            _ => start,
        };
        self.spent_bytes += f64::from(bytes);
        self.free_at = self.time_to_carry(self.spent_bytes).max(first_bit);
        Transmission { first_bit, last_bit: self.free_at }
    }

    /// The bytes that left before `now`.
    pub fn carried_bytes(&self, now: Instant) -> f64 {
        let unsent_bytes = match &self.capacity {
            _ if now < self.change.settles_at => self.inherited_bytes(now),
            Capacity::Unlimited => 0.0,
            Capacity::Constant(rate) => rate.bytes_per_s() * self.free_at.nanos_since(now) as f64 / 1e9,
            _ => (self.spent_bytes - self.bytes_before(now).unwrap_or(0.0)).max(0.0),
        };
        self.started_bytes as f64 - unsent_bytes
    }

    /// The bytes that could have left before `now`.
    pub fn capacity_bytes(&self, now: Instant) -> Option<f64> {
        let bytes = self.bytes_before(now.max(self.change.settles_at))?;
        Some(bytes + self.change.offset_bytes - self.inherited_bytes(now))
    }

    /// What is left of the packet that was on the wire at the latest change.
    fn inherited_bytes(&self, now: Instant) -> f64 {
        self.change.bytes_per_ns * self.change.settles_at.nanos_since(now) as f64
    }
}

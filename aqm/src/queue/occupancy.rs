//! The queue's length, integrated over time.

use crate::Instant;

#[derive(Default)]
pub(super) struct Occupancy {
    until: Instant,
    pub integral: u128,
    pub square_integral: u128,
}

impl Occupancy {
    /// Records that `packets` have waited from the last change until `now`.
    #[inline]
    pub fn extend(&mut self, now: Instant, packets: usize) {
        if now > self.until {
            let elapsed_ns = u128::from(now.nanos_since(self.until));
            // No queue has 2³² packets.
            let packets = u64::from(packets as u32);
            self.integral += elapsed_ns * u128::from(packets);
            self.square_integral += elapsed_ns * u128::from(packets * packets);
            self.until = now;
        }
    }
}

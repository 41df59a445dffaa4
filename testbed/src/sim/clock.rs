//! Virtual time.

use narrows_aqm::Instant;

pub(super) fn seconds(time: Instant) -> f64 {
    time.as_nanos() as f64 / 1e9
}

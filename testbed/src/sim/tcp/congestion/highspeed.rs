//! HighSpeed TCP: RFC 3649.

use super::control::{Ack, CongestionControl};
use super::reno::Reno;

/// Up to this window it is Reno.
const LOW_WINDOW: f64 = 38.0;
const HIGH_WINDOW: f64 = 83_000.0;

#[derive(Clone, Copy, Default)]
pub(crate) struct HighSpeed;

impl CongestionControl for HighSpeed {
    fn grown(&mut self, window: f64, ack: &Ack, rtt_s: f64) -> f64 {
        if window > LOW_WINDOW { window + increase(window) / window } else { Reno.grown(window, ack, rtt_s) }
    }

    fn decrease(&mut self, window: f64, is_mark: bool) -> f64 {
        if window > LOW_WINDOW { decrease(window) } else { Reno.decrease(window, is_mark) }
    }
}

/// b(w) of section 7: from 0.5 at the low window to 0.1 at the high one.
fn decrease(window: f64) -> f64 {
    (0.5 - 0.4 * (window / LOW_WINDOW).ln() / (HIGH_WINDOW / LOW_WINDOW).ln()).max(0.1)
}

/// a(w), for the response function p(w) = 0.078/w^1.2.
fn increase(window: f64) -> f64 {
    let decrease = decrease(window);
    (0.078 * window.powf(0.8) * 2.0 * decrease / (2.0 - decrease)).max(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_matches_the_table_of_rfc_3649() {
        // Appendix B lists the windows at which a(w) reaches each whole number.
        for (window, a, b) in
            [(118.0, 2.0, 0.44), (1058.0, 8.0, 0.33), (10_661.0, 30.0, 0.21), (84_035.0, 71.0, 0.10)]
        {
            assert!((increase(window) / a - 1.0).abs() < 0.02, "{window}");
            assert!((decrease(window) - b).abs() < 0.005, "{window}");
        }
    }
}

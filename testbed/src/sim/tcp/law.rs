//! How each congestion control grows and shrinks its window. Windows are in segments.

use narrows_aqm::Instant;

use super::cubic::{self, Cubic};

/// Below these windows, HighSpeed and Scalable TCP are Reno.
const HIGHSPEED_LOW_WINDOW: f64 = 38.0;
const SCALABLE_LOW_WINDOW: f64 = 16.0;
/// g, from RFC 8257, section 4.2.
const DCTCP_GAIN: f64 = 1.0 / 16.0;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Law {
    Reno,
    Cubic(Cubic),
    /// RFC 3649.
    HighSpeed,
    /// Kelly (2003).
    Scalable,
    Dctcp(Dctcp),
}

/// RFC 8257, section 3.3.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dctcp {
    alpha: f64,
    window_end: u64,
    acked: f64,
    marked: f64,
}

impl Law {
    pub const NAMES: [&str; 5] = ["reno", "cubic", "highspeed", "scalable", "dctcp"];

    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "reno" | "newreno" => Self::Reno,
            "cubic" => Self::Cubic(Cubic::default()),
            "highspeed" => Self::HighSpeed,
            "scalable" => Self::Scalable,
            "dctcp" => Self::Dctcp(Dctcp { alpha: 1.0, window_end: 0, acked: 0.0, marked: 0.0 }),
            _ => return None,
        })
    }

    /// Whether its receiver echoes each mark, instead of repeating one until the sender answers.
    pub fn counts_marks(&self) -> bool {
        matches!(self, Self::Dctcp(_))
    }

    /// Hears of an ACK up to `number`, of so many new `segments`, when `highest_sent` had been sent.
    #[inline]
    pub(super) fn note_ack(&mut self, number: u64, segments: f64, is_echo: bool, highest_sent: u64) {
        let Self::Dctcp(state) = self else { return };
        state.acked += segments;
        state.marked += if is_echo { segments } else { 0.0 };
        if number > state.window_end && state.acked > 0.0 {
            let alpha = state.alpha + DCTCP_GAIN * (state.marked / state.acked - state.alpha);
            *state = Dctcp { alpha, window_end: highest_sent, acked: 0.0, marked: 0.0 };
        }
    }

    /// The window after one ACK in congestion avoidance.
    #[inline]
    pub(super) fn grown(&mut self, window: f64, segments: f64, now: Instant, rtt_s: f64) -> f64 {
        match self {
            Self::Cubic(cubic) => cubic.grown(window, segments, now, rtt_s),
            Self::HighSpeed if window > HIGHSPEED_LOW_WINDOW => window + highspeed_increase(window) / window,
            Self::Scalable if window > SCALABLE_LOW_WINDOW => window + 0.01,
            _ => window + window.recip(),
        }
    }

    /// The window after a mark or a loss.
    pub(super) fn shrunk(&mut self, window: f64, is_mark: bool) -> f64 {
        let decrease = match self {
            Self::Cubic(cubic) => {
                cubic.note_congestion(window);
                1.0 - cubic::BETA
            }
            Self::HighSpeed if window > HIGHSPEED_LOW_WINDOW => highspeed_decrease(window),
            Self::Scalable if window > SCALABLE_LOW_WINDOW => 0.125,
            Self::Dctcp(state) if is_mark => state.alpha / 2.0,
            _ => 0.5,
        };
        window * (1.0 - decrease)
    }

    pub(super) fn note_timeout(&mut self) {
        if let Self::Cubic(cubic) = self {
            cubic.note_timeout();
        }
    }
}

/// b(w) of RFC 3649, section 7: from 0.5 at a window of 38 to 0.1 at 83,000.
fn highspeed_decrease(window: f64) -> f64 {
    (0.5 - 0.4 * (window / HIGHSPEED_LOW_WINDOW).ln() / (83_000.0 / HIGHSPEED_LOW_WINDOW).ln()).max(0.1)
}

/// a(w), for the response function p(w) = 0.078/w^1.2.
fn highspeed_increase(window: f64) -> f64 {
    let decrease = highspeed_decrease(window);
    (0.078 * window.powf(0.8) * 2.0 * decrease / (2.0 - decrease)).max(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn highspeed_matches_the_table_of_rfc_3649() {
        // Appendix B lists the windows at which a(w) reaches each whole number.
        for (window, increase, decrease) in
            [(118.0, 2.0, 0.44), (1058.0, 8.0, 0.33), (10_661.0, 30.0, 0.21), (84_035.0, 71.0, 0.10)]
        {
            assert!((highspeed_increase(window) / increase - 1.0).abs() < 0.02, "{window}");
            assert!((highspeed_decrease(window) - decrease).abs() < 0.005, "{window}");
        }
    }

    #[test]
    fn dctcp_cuts_by_half_the_share_of_marks() {
        let mut law = Law::named("dctcp").unwrap();
        (1..5000).for_each(|number| law.note_ack(number, 1.0, number % 4 == 0, number + 19));
        assert!((law.shrunk(100.0, true) - 87.5).abs() < 0.01);
        assert_eq!(law.shrunk(100.0, false), 50.0);
    }
}

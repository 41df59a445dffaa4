//! What the sender asks of a congestion control. Windows are in segments, and the defaults are Reno's.

use narrows_aqm::Instant;

/// An ACK, as the sender saw it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Ack {
    pub now: Instant,
    /// The last segment that it covers.
    pub number: u64,
    /// How many of those are new.
    pub segments: u64,
    pub is_echo: bool,
    pub highest_sent: u64,
}

pub(crate) trait CongestionControl {
    /// Whether its receiver echoes each mark, instead of repeating one until the sender answers.
    fn counts_marks(&self) -> bool {
        false
    }

    /// Hears of every ACK, before the window changes.
    #[inline]
    fn on_ack(&mut self, _ack: &Ack) {}

    /// The window after one ACK in congestion avoidance.
    #[inline]
    fn grown(&mut self, window: f64, _ack: &Ack, _rtt_s: f64) -> f64 {
        window + window.recip()
    }

    /// The share of the window that a mark or a loss takes away.
    fn decrease(&mut self, _window: f64, _is_mark: bool) -> f64 {
        0.5
    }

    fn on_timeout(&mut self) {}

    /// For a rate-based sender: the segments a second at which it is paced. Its window only caps what is in flight.
    #[inline]
    fn rate_pps(&self) -> Option<f64> {
        None
    }
}

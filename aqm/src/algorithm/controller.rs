//! Laws that run once a period, away from the packets.

use std::time::Duration;

use crate::Probability;

/// What a sampled law sees at the end of a period, in nominal packets.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Measurement {
    /// q, the queue.
    pub queue_packets: f64,
    /// The queue to aim for.
    pub target_packets: f64,
    /// y, the rate of packets admitted in the period, marked ones included.
    pub admitted_pps: f64,
    /// The rate of packets that found the buffer full.
    pub overflow_pps: f64,
    /// C, the link's rate.
    pub capacity_pps: f64,
}

impl Measurement {
    /// e, the queue less its target.
    pub fn error_packets(&self) -> f64 {
        self.queue_packets - self.target_packets
    }
}

/// A sampled law.
pub trait Controller: Send {
    /// The probability for the next period. `elapsed` is how long the last one really was, never zero.
    fn sample(&mut self, seen: &Measurement, elapsed: Duration) -> Probability;

    /// Takes over from another law, in the state whose output is nearest to `probability`, and returns
    /// that output.
    fn resume(&mut self, _seen: &Measurement, _probability: Probability) -> Probability {
        Probability::ZERO
    }

    /// Before a sample of a joint law: what one of its links saw, and that link's output in the period.
    #[doc(hidden)]
    fn hear(&mut self, _link: &str, _seen: &Measurement, _output: Probability) {}

    /// Asked by the link's `guard`: keeps only `share` of the congestion that it remembers.
    fn forget(&mut self, _share: f64) {}

    /// The length of the law's virtual queue, if it keeps one.
    fn virtual_queue_packets(&self) -> Option<f64> {
        None
    }
}

/// What every sampled law is told.
#[derive(Clone, Copy)]
pub(crate) struct Sampling {
    pub target: crate::units::QueueLength,
    pub period: Duration,
    /// Whether its output is the level of a price, and not a probability.
    pub is_price: bool,
    /// Whether it must hear of other links.
    pub is_joint: bool,
}

/// The weight that a first-order filter gives to a sample held for `elapsed`.
pub(super) fn filter_weight(elapsed: Duration, time_constant: Duration) -> f64 {
    if time_constant.is_zero() { 1.0 } else { -(-elapsed.div_duration_f64(time_constant)).exp_m1() }
}

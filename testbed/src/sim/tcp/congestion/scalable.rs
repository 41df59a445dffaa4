//! Scalable TCP: Kelly (2003).

use super::control::{Ack, CongestionControl};
use super::reno::Reno;

/// Up to this window it is Reno.
const LOW_WINDOW: f64 = 16.0;
const INCREASE_PER_ACK: f64 = 0.01;
const DECREASE: f64 = 0.125;

#[derive(Clone, Copy, Default)]
pub(crate) struct Scalable;

impl CongestionControl for Scalable {
    fn grown(&mut self, window: f64, ack: &Ack, rtt_s: f64) -> f64 {
        if window > LOW_WINDOW { window + INCREASE_PER_ACK } else { Reno.grown(window, ack, rtt_s) }
    }

    fn decrease(&mut self, window: f64, is_mark: bool) -> f64 {
        if window > LOW_WINDOW { DECREASE } else { Reno.decrease(window, is_mark) }
    }
}

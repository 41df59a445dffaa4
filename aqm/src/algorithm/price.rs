//! A price for control loops, instead of marks: Al-Hammouri (2008), chapter 3.
//!
//! The link adds its price to UDP packets that have a place for it, and the senders choose their rates.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::context::gain;
use super::{Context, Controller, Law, Measurement};
use crate::design::{Feedback, PidGains};
use crate::units::{QueueLength, Share, Span};
use crate::{Probability, SettingError};

/// The port that is priced unless another is named.
pub const DEFAULT_UDP_PORT: u16 = 7077;
/// Far beyond any plant's, and still exact enough as a level.
const HIGHEST_PRICE: f64 = 1e9;

/// The price's settings. Gains left out are designed for the link's `expect`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The queue to hold.
    pub target: Option<QueueLength>,
    /// Price per packet of error.
    pub kp: Option<f64>,
    /// Price per packet-second. Zero gives the P controller.
    pub ki: Option<f64>,
    /// The destination port of the packets to price.
    pub udp_port: Option<u16>,
    /// Time between samples.
    pub period: Option<Span>,
    /// Taken as by every AQM, but a price never marks.
    pub ecn: Option<bool>,
    /// Likewise.
    pub drop_above: Option<Share>,
}

impl Config {
    pub(super) fn build(&mut self, link: &Context) -> Result<Law, SettingError> {
        let (mut sampling, _) = link.sampling(&mut self.target, &mut self.period)?;
        let designed = link.plant.price_loop(&link.expected_network(link.packets(sampling.target))).gains();
        let [kp, ki] = [designed.kp, designed.ki].map(|gain| gain.min(1e12));
        let (kp, ki) = (gain("kp", &mut self.kp, kp)?, gain("ki", &mut self.ki, ki)?);
        sampling.priced_port = Some(*self.udp_port.get_or_insert(DEFAULT_UDP_PORT));
        SettingError::unless(self.udp_port != Some(0), "udp_port", "must be from 1 to 65535")?;
        Ok(Law::Sampled(Box::new(Pricing { kp, ki, integral: 0.0 }), sampling))
    }

    pub(super) fn feedback(&self, link: &Context) -> Option<(Feedback, f64)> {
        Some((
            Feedback::Price(PidGains { kp: self.kp?, ki: self.ki?, kd: 0.0 }, link.plant),
            link.packets(self.target?),
        ))
    }
}

/// A price has no upper limit, so it travels from the control loop to the link as price/(1 + price).
pub(crate) fn to_level(price: f64) -> Probability {
    let price = price.clamp(0.0, HIGHEST_PRICE);
    Probability::clamped(price / (1.0 + price))
}

#[inline]
pub(crate) fn from_level(level: Probability) -> f64 {
    (level.get() / (1.0 - level.get())).min(HIGHEST_PRICE)
}

struct Pricing {
    kp: f64,
    ki: f64,
    integral: f64,
}

impl Controller for Pricing {
    fn sample(&mut self, seen: &Measurement, elapsed: Duration) -> Probability {
        self.integral = (self.integral + self.ki * elapsed.as_secs_f64() * seen.error_packets())
            .clamp(0.0, HIGHEST_PRICE);
        to_level(self.integral + self.kp * seen.error_packets())
    }

    fn resume(&mut self, seen: &Measurement, level: Probability) -> Probability {
        let proportional = self.kp * seen.error_packets();
        self.integral = if self.ki > 0.0 { (from_level(level) - proportional).max(0.0) } else { 0.0 };
        to_level(self.integral + proportional)
    }
}

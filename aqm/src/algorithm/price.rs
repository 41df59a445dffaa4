//! A price for control loops, instead of marks: Al-Hammouri (2008), chapter 3.
//!
//! The link adds its price to UDP packets that have a place for it, and the senders choose their rates.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::context::gain;
use super::{Algorithm, Context, Controller, Law, Measurement, Modelled, Published, Timing};
use crate::design::{Feedback, PidGains};
use crate::queue::{Decision, Discipline, Hooks, Offset};
use crate::units::{QueueLength, Share, Span};
use crate::{Instant, Probability, SettingError, Snapshot};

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

impl Algorithm for Config {
    type Discipline = Priced;

    fn build(&mut self, link: &Context) -> Result<Law<Priced>, SettingError> {
        let (mut sampling, _) = link.sampling(&mut self.target, &mut self.period)?;
        let designed = link.plant.price_loop(&link.expected_network(link.packets(sampling.target))).gains();
        let [kp, ki] = [designed.kp, designed.ki].map(|gain| gain.min(1e12));
        let (kp, ki) = (gain("kp", &mut self.kp, kp)?, gain("ki", &mut self.ki, ki)?);
        let udp_port = *self.udp_port.get_or_insert(DEFAULT_UDP_PORT);
        sampling.is_price = true;
        SettingError::unless(udp_port != 0, "udp_port", "must be from 1 to 65535")?;
        let law = Law::sampled(Box::new(Pricing { kp, ki, integral: 0.0 }), sampling);
        Ok(law.map(|tail_drop| Priced { tail_drop, udp_port, level: Probability::ZERO }))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        Some(self)
    }
}

impl Modelled for Config {
    fn feedback(&self, link: &Context) -> Option<(Feedback, f64)> {
        Some((
            Feedback::Price(PidGains { kp: self.kp?, ki: self.ki?, kd: 0.0 }, link.plant),
            link.packets(self.target?),
        ))
    }

    fn clear_gains(&mut self) {
        *self = Self { kp: None, ki: None, period: None, ..self.clone() };
    }

    fn timing(&self) -> Timing {
        Timing::of(self.period, None)
    }

    fn clear_timing(&mut self, _given_smoothing: Option<Span>) {
        self.period = None;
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

/// Tail-drop, with a price for the packets to one UDP port.
pub(crate) struct Priced {
    tail_drop: Published,
    udp_port: u16,
    level: Probability,
}

impl Discipline for Priced {
    fn probability(&self, _now: Instant) -> Probability {
        Probability::ZERO
    }
}

impl Hooks for Priced {
    const IS_FIFO: bool = true;

    #[inline]
    fn judge_arrival(&mut self, arrival: &mut Decision, leftover: Offset, idle_since: Option<Instant>) {
        arrival.packet.add_price(self.udp_port, from_level(self.level));
        self.tail_drop.judge_arrival(arrival, leftover, idle_since);
    }

    /// The level of a price says nothing of how many packets it holds back.
    fn pressure(&self, _now: Instant) -> Probability {
        if self.level > Probability::ZERO { Probability::ONE } else { Probability::ZERO }
    }

    fn set_output(&mut self, level: Probability) {
        self.level = level;
    }

    fn report(&self, snapshot: &mut Snapshot) {
        snapshot.price = Some(from_level(self.level));
    }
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

    fn forget(&mut self, share: f64) {
        self.integral *= share;
    }

    fn resume(&mut self, seen: &Measurement, level: Probability) -> Probability {
        let proportional = self.kp * seen.error_packets();
        self.integral = if self.ki > 0.0 { (from_level(level) - proportional).max(0.0) } else { 0.0 };
        to_level(self.integral + proportional)
    }
}

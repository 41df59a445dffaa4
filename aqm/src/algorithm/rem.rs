//! Random exponential marking: Athuraliya, Low, Li and Yin (2001).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Algorithm, Context, Controller, Law, Measurement, Modelled, Published, Timing, following};
use crate::design::{Feedback, Network, PidGains};
use crate::units::{QueueLength, Share, Span};
use crate::{Probability, SettingError};

const DEFAULT_PERIOD: Span = Span::from_millis(2);
/// REM's gain falls with 1 − p. Beyond this the fluid model has long failed.
pub(crate) const LARGEST_DESIGN_P: f64 = 0.5;
/// The price stops where this share of packets is left unmarked, so that overload leaves no debt.
const LEAST_UNMARKED: f64 = 1e-3;

/// REM's settings. Gains left out are those that amount to PI's design.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The queue to hold.
    pub target: Option<QueueLength>,
    /// φ, the base of the marking curve.
    pub phi: Option<f64>,
    /// γ, the price's step for each packet of mismatch.
    pub gamma: Option<f64>,
    /// α, the weight of the queue's error in each period's mismatch.
    pub alpha: Option<f64>,
    /// Time between samples. α belongs to it.
    pub period: Option<Span>,
    /// Whether to mark ECN-capable packets instead of dropping them.
    pub ecn: Option<bool>,
    /// The probability above which even ECN-capable packets are dropped.
    pub drop_above: Option<Share>,
}

/// REM's three numbers.
#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(missing_docs, reason = "they are those of `Config`")]
pub struct Gains {
    pub phi: f64,
    pub gamma: f64,
    pub alpha: f64,
}

impl Gains {
    /// The PI controller that REM is, near `probability` and while the queue is not empty.
    pub fn as_pid(&self, period_s: f64, probability: f64) -> PidGains {
        let slope = self.gamma * (1.0 - probability) * self.phi.ln();
        PidGains { kp: slope * (1.0 + self.alpha / 2.0), ki: slope * self.alpha / period_s, kd: 0.0 }
    }

    fn designed(network: &Network, phi: f64, period_s: f64) -> Self {
        let PidGains { kp, ki, .. } = network.pi_gains();
        let step = (ki * period_s / kp).min(1.0);
        let (alpha, probability) =
            (step / (1.0 - step / 2.0), (2.0 / network.window_packets().powi(2)).min(LARGEST_DESIGN_P));
        Self { phi, alpha, gamma: kp / ((1.0 + alpha / 2.0) * (1.0 - probability) * phi.ln()) }
    }
}

impl Algorithm for Config {
    type Discipline = Published;

    fn build(&mut self, link: &Context) -> Result<Law<Published>, SettingError> {
        self.period.get_or_insert(DEFAULT_PERIOD);
        let (sampling, network) = link.sampling(&mut self.target, &mut self.period)?;
        let (phi, period_s) = (*self.phi.get_or_insert(1.001), sampling.period.as_secs_f64());
        SettingError::unless(
            (1.000_000_001..=1e6).contains(&phi),
            "phi",
            "must be above 1, and at most 1e6",
        )?;
        let designed = Gains::designed(&network, phi, period_s);
        let gains = Gains {
            phi,
            gamma: link.gain("gamma", &mut self.gamma, designed.gamma)?,
            alpha: link.gain("alpha", &mut self.alpha, designed.alpha)?,
        };
        let Self { gamma, alpha, .. } = *self;
        let redesign = move |rem: &mut Rem, network: &Network| {
            let designed = Gains::designed(network, phi, period_s);
            rem.gains =
                Gains { phi, gamma: gamma.unwrap_or(designed.gamma), alpha: alpha.unwrap_or(designed.alpha) };
        };
        Ok(Law::sampled(following(Rem { gains, period_s, price: 0.0 }, link, redesign), sampling))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        Some(self)
    }
}

impl Modelled for Config {
    fn feedback(&self, link: &Context) -> Option<(Feedback, f64)> {
        let gains = Gains { phi: self.phi?, gamma: self.gamma?, alpha: self.alpha? };
        Some((Feedback::Rem(gains, self.period?.seconds()), link.packets(self.target?)))
    }

    fn clear_gains(&mut self) {
        *self = Self { gamma: None, alpha: None, period: None, ..self.clone() };
    }

    fn timing(&self) -> Timing {
        Timing::of(self.period, None)
    }
}

struct Rem {
    gains: Gains,
    period_s: f64,
    price: f64,
}

impl Rem {
    fn set_price(&mut self, price: f64) -> Probability {
        self.price = price.clamp(0.0, -LEAST_UNMARKED.log(self.gains.phi));
        Probability::clamped(-(-self.price * self.gains.phi.ln()).exp_m1())
    }
}

impl Controller for Rem {
    fn sample(&mut self, seen: &Measurement, elapsed: Duration) -> Probability {
        // What overflowed counts as input. REM's own drops do not, or the queue would settle below its target.
        let excess_pps = seen.admitted_pps + seen.overflow_pps - seen.capacity_pps;
        let mismatch_pps = self.gains.alpha * seen.error_packets() / self.period_s + excess_pps;
        self.set_price(self.price + self.gains.gamma * mismatch_pps * elapsed.as_secs_f64())
    }

    fn forget(&mut self, share: f64) {
        self.price *= share;
    }

    fn resume(&mut self, _seen: &Measurement, probability: Probability) -> Probability {
        self.set_price(-(-probability.get()).ln_1p() / self.gains.phi.ln())
    }
}

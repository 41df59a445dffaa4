//! Virtual rate control: Park, Lim, Park and Choi (2002).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::context::smoothing;
use super::{
    Algorithm, Context, Controller, Law, Measurement, Modelled, Published, Timing, filter_weight, following,
};
use crate::design::{Feedback, Network, VrcGains};
use crate::units::{QueueLength, Share, Span};
use crate::{Probability, SettingError};

/// VRC's settings. Gains left out are designed for the link.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The queue to hold.
    pub target: Option<QueueLength>,
    /// Probability per unit of excess rate, in seconds per packet.
    pub alpha: Option<f64>,
    /// How fast the rate offset integrates, per second.
    pub beta: Option<f64>,
    /// How fast a queue error is to be drained, per second.
    pub gamma: Option<f64>,
    /// Time constant of the arrival rate's filter.
    pub smoothing: Option<Span>,
    /// Time between samples.
    pub period: Option<Span>,
    /// Whether to mark ECN-capable packets instead of dropping them.
    pub ecn: Option<bool>,
    /// The probability above which even ECN-capable packets are dropped.
    pub drop_above: Option<Share>,
}

impl Algorithm for Config {
    type Discipline = Published;

    fn build(&mut self, link: &Context) -> Result<Law<Published>, SettingError> {
        let (sampling, network) = link.sampling(&mut self.target, &mut self.period)?;
        let designed = network.vrc_gains();
        let gains = VrcGains {
            alpha: link.gain("alpha", &mut self.alpha, designed.alpha)?,
            beta_per_s: link.gain("beta", &mut self.beta, designed.beta_per_s)?,
            gamma_per_s: link.gain("gamma", &mut self.gamma, designed.gamma_per_s)?,
        };
        SettingError::unless(gains.alpha > 0.0, "alpha", "must be above zero")?;
        let vrc = Vrc::new(gains, smoothing(&mut self.smoothing, &network));
        let Self { alpha, beta, gamma, .. } = *self;
        let redesign = move |vrc: &mut Vrc, network: &Network| {
            let designed = network.vrc_gains();
            vrc.gains = VrcGains {
                alpha: alpha.unwrap_or(designed.alpha),
                beta_per_s: beta.unwrap_or(designed.beta_per_s),
                gamma_per_s: gamma.unwrap_or(designed.gamma_per_s),
            };
        };
        Ok(Law::sampled(following(vrc, link, redesign), sampling))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        Some(self)
    }
}

impl Modelled for Config {
    fn feedback(&self, link: &Context) -> Option<(Feedback, f64)> {
        let gains = VrcGains { alpha: self.alpha?, beta_per_s: self.beta?, gamma_per_s: self.gamma? };
        Some((Feedback::Vrc(gains, self.smoothing?.seconds()), link.packets(self.target?)))
    }

    fn clear_gains(&mut self) {
        *self = Self { alpha: None, beta: None, gamma: None, period: None, smoothing: None, ..self.clone() };
    }

    fn timing(&self) -> Timing {
        Timing::of(self.period, self.smoothing)
    }

    fn clear_timing(&mut self, given_smoothing: Option<Span>) {
        self.period = None;
        self.smoothing = given_smoothing;
    }
}

/// The VRC law.
#[derive(Clone, Debug)]
pub struct Vrc {
    gains: VrcGains,
    smoothing: Duration,
    /// r − C: the filtered arrival rate, less the capacity.
    excess_pps: f64,
    /// α·Δ: the virtual rate's offset, as a probability.
    offset: Probability,
}

impl Vrc {
    /// A controller that starts from an arrival rate equal to the capacity, and no offset.
    pub fn new(gains: VrcGains, smoothing: Duration) -> Self {
        Self { gains, smoothing, excess_pps: 0.0, offset: Probability::ZERO }
    }
}

impl Controller for Vrc {
    fn sample(&mut self, seen: &Measurement, elapsed: Duration) -> Probability {
        let VrcGains { alpha, beta_per_s, gamma_per_s } = self.gains;
        let excess_pps = seen.admitted_pps - seen.capacity_pps;
        self.excess_pps += filter_weight(elapsed, self.smoothing) * (excess_pps - self.excess_pps);
        // The arrival rate less the target rate, C − γ·e.
        let rate_error = alpha * (self.excess_pps + gamma_per_s * seen.error_packets());
        // The paper has no limit on Δ; without one an idle link winds it down for ever.
        let step = beta_per_s * elapsed.as_secs_f64() * rate_error;
        self.offset = Probability::clamped(self.offset.get() + step);
        Probability::clamped(rate_error + self.offset.get())
    }

    fn forget(&mut self, share: f64) {
        self.offset = Probability::clamped(share * self.offset.get());
    }

    fn resume(&mut self, seen: &Measurement, probability: Probability) -> Probability {
        let rate_error = self.gains.alpha * self.gains.gamma_per_s * seen.error_packets();
        self.offset = Probability::clamped(probability.get() - rate_error);
        Probability::clamped(rate_error + self.offset.get())
    }
}

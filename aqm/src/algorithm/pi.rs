//! The PI controller: Hollot et al. (2001), with gains from Al-Hammouri (2008), chapter 2.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Algorithm, Context, Controller, Law, Measurement, Modelled, Published, Timing, following};
use crate::design::{Feedback, Network, PidGains};
use crate::units::{QueueLength, Share, Span};
use crate::{Probability, SettingError};

/// PI's settings. Gains left out are designed for the link.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The queue to hold.
    pub target: Option<QueueLength>,
    /// Proportional gain, per packet.
    pub kp: Option<f64>,
    /// Integral gain, per packet-second.
    pub ki: Option<f64>,
    /// Instead of `kp` and `ki`: the weight of this period's error.
    pub a: Option<f64>,
    /// With `a`: the weight of the previous period's error.
    pub b: Option<f64>,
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
        self.convert_coefficients(sampling.period.as_secs_f64())?;
        let designed = network.pi_gains();
        let kp = link.gain("kp", &mut self.kp, designed.kp)?;
        let ki = link.gain("ki", &mut self.ki, designed.ki)?;
        let given = (self.kp, self.ki);
        let redesign = move |pi: &mut Pi, network: &Network| {
            let designed = network.pi_gains();
            pi.gains.kp = given.0.unwrap_or(designed.kp);
            pi.gains.ki = given.1.unwrap_or(designed.ki);
        };
        Ok(Law::sampled(following(Pi::new(kp, ki), link, redesign), sampling))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        Some(self)
    }
}

impl Modelled for Config {
    fn feedback(&self, link: &Context) -> Option<(Feedback, f64)> {
        Some((
            Feedback::Pid(PidGains { kp: self.kp?, ki: self.ki?, kd: 0.0 }, 0.0),
            link.packets(self.target?),
        ))
    }

    fn clear_gains(&mut self) {
        *self = Self { kp: None, ki: None, a: None, b: None, period: None, ..self.clone() };
    }

    fn timing(&self) -> Timing {
        if self.a.is_some() { Timing::Sampled } else { Timing::of(self.period, None) }
    }

    fn clear_timing(&mut self, _given_smoothing: Option<Span>) {
        self.period = None;
    }
}

impl Config {
    /// Replaces `a` and `b` by the gains they stand for, which hold however long a period turns out.
    fn convert_coefficients(&mut self, period_s: f64) -> Result<(), SettingError> {
        let (a, b) = match (self.a.take(), self.b.take()) {
            (None, None) => return Ok(()),
            (Some(a), Some(b)) => (a, b),
            (Some(_), None) => return Err(SettingError::new("a", "needs `b` as well")),
            (None, Some(_)) => return Err(SettingError::new("b", "needs `a` as well")),
        };
        let no_gains = self.kp.is_none() && self.ki.is_none();
        SettingError::unless(no_gains, "a", "give either `kp` and `ki`, or `a` and `b`")?;
        SettingError::unless((0.0..=1e6).contains(&a), "a", "must be a number from 0 to 1e6")?;
        SettingError::unless(b.abs() <= a, "b", "must be from -a to a, or a gain is negative")?;
        self.kp = Some((a + b) / 2.0);
        self.ki = Some((a - b) / period_s);
        Ok(())
    }
}

/// The PI law in velocity form.
#[derive(Clone, Debug)]
pub struct Pi {
    gains: PidGains,
    probability: Probability,
    previous_error_packets: f64,
}

impl Pi {
    /// A controller at rest. `kp` is per packet and `ki` per packet-second.
    pub fn new(kp: f64, ki: f64) -> Self {
        let gains = PidGains { kp, ki, kd: 0.0 };
        Self { gains, probability: Probability::ZERO, previous_error_packets: 0.0 }
    }
}

impl Controller for Pi {
    fn sample(&mut self, seen: &Measurement, elapsed: Duration) -> Probability {
        let (a, b) = self.gains.pi_coefficients(elapsed.as_secs_f64());
        let error_packets = seen.error_packets();
        let step = a * error_packets - b * self.previous_error_packets;
        // The clamped output is the only integrator, so it cannot wind up.
        self.probability = Probability::clamped(self.probability.get() + step);
        self.previous_error_packets = error_packets;
        self.probability
    }

    fn forget(&mut self, share: f64) {
        self.probability = Probability::clamped(share * self.probability.get());
    }

    fn resume(&mut self, seen: &Measurement, probability: Probability) -> Probability {
        self.probability = probability;
        self.previous_error_packets = seen.error_packets();
        probability
    }
}

//! A PID controller on the queue length: Park et al. (2002), eq. 13.
//!
//! Where VRC measures the arrival rate, this differentiates the queue. The two agree while the queue
//! is not empty.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::context::smoothing;
use super::{
    Algorithm, Context, Controller, Law, Measurement, Modelled, Published, Timing, filter_weight, following,
};
use crate::design::{Feedback, Network, PidGains};
use crate::units::{QueueLength, Share, Span};
use crate::{Probability, SettingError};

/// PID's settings. Gains left out are those of the VRC design.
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
    /// Derivative gain, in seconds per packet.
    pub kd: Option<f64>,
    /// Time constant of the derivative's filter.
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
        let designed = network.vrc_gains().as_pid();
        let gains = PidGains {
            kp: link.gain("kp", &mut self.kp, designed.kp)?,
            ki: link.gain("ki", &mut self.ki, designed.ki)?,
            kd: link.gain("kd", &mut self.kd, designed.kd)?,
        };
        let pid = Pid::new(gains, smoothing(&mut self.smoothing, &network));
        let Self { kp, ki, kd, .. } = *self;
        let redesign = move |pid: &mut Pid, network: &Network| {
            let designed = network.vrc_gains().as_pid();
            pid.gains = PidGains {
                kp: kp.unwrap_or(designed.kp),
                ki: ki.unwrap_or(designed.ki),
                kd: kd.unwrap_or(designed.kd),
            };
        };
        Ok(Law::sampled(following(pid, link, redesign), sampling))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        Some(self)
    }
}

impl Modelled for Config {
    fn feedback(&self, link: &Context) -> Option<(Feedback, f64)> {
        let gains = PidGains { kp: self.kp?, ki: self.ki?, kd: self.kd? };
        Some((Feedback::Pid(gains, self.smoothing?.seconds()), link.packets(self.target?)))
    }

    fn clear_gains(&mut self) {
        *self = Self { kp: None, ki: None, kd: None, period: None, smoothing: None, ..self.clone() };
    }

    fn timing(&self) -> Timing {
        Timing::of(self.period, self.smoothing)
    }

    fn clear_timing(&mut self, given_smoothing: Option<Span>) {
        self.period = None;
        self.smoothing = given_smoothing;
    }
}

/// The PID law, with a filtered derivative.
#[derive(Clone, Debug)]
pub struct Pid {
    gains: PidGains,
    smoothing: Duration,
    integral: Probability,
    growth_pps: f64,
    previous_queue_packets: Option<f64>,
}

impl Pid {
    /// A controller at rest.
    pub fn new(gains: PidGains, smoothing: Duration) -> Self {
        let integral = Probability::ZERO;
        Self { gains, smoothing, integral, growth_pps: 0.0, previous_queue_packets: None }
    }
}

impl Controller for Pid {
    fn sample(&mut self, seen: &Measurement, elapsed: Duration) -> Probability {
        let PidGains { kp, ki, kd } = self.gains;
        let (error_packets, elapsed_s) = (seen.error_packets(), elapsed.as_secs_f64());
        // The queue is differentiated, not the error, so a new target gives no kick.
        if let Some(previous) = self.previous_queue_packets.replace(seen.queue_packets) {
            let growth_pps = (seen.queue_packets - previous) / elapsed_s;
            self.growth_pps += filter_weight(elapsed, self.smoothing) * (growth_pps - self.growth_pps);
        }
        // Holding the integral to the output's range is the anti-windup.
        self.integral = Probability::clamped(self.integral.get() + ki * error_packets * elapsed_s);
        Probability::clamped(kp * error_packets + self.integral.get() + kd * self.growth_pps)
    }

    fn forget(&mut self, share: f64) {
        self.integral = Probability::clamped(share * self.integral.get());
    }

    fn resume(&mut self, seen: &Measurement, probability: Probability) -> Probability {
        let proportional = self.gains.kp * seen.error_packets();
        self.previous_queue_packets = Some(seen.queue_packets);
        self.integral = Probability::clamped(probability.get() - proportional);
        Probability::clamped(proportional + self.integral.get())
    }
}

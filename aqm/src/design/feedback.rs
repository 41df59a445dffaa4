//! Each law as plain numbers, and its loop around an operating point.

use super::delay_equation::{DelayEquation, delayed, polynomial};
use super::open_loop::OpenLoop;
use super::{Model, Network, PidGains, Plant, StateGains, VrcGains};
use crate::algorithm::{ered, red, rem};

/// A law whose stability the fluid model can judge.
#[derive(Clone, Debug)]
pub(crate) enum Feedback {
    /// With the time constant of the derivative's filter.
    Pid(PidGains, f64),
    Vrc(VrcGains, f64),
    Rem(rem::Gains, f64),
    Red(red::Params),
    ERed(ered::Params),
    /// With the utilisation of its virtual queue, if it has one, and its period.
    State(StateGains, Option<f64>, f64),
    Price(PidGains, Plant),
}

impl Feedback {
    /// The network as the flows feel it: behind a virtual queue, they get only its share of the link.
    pub(super) fn felt(&self, network: &Network) -> Network {
        Network { capacity_pps: self.utilisation().unwrap_or(1.0) * network.capacity_pps, ..*network }
    }

    pub(super) fn utilisation(&self) -> Option<f64> {
        match self {
            Self::ERed(params) => Some(params.utilisation),
            Self::State(_, utilisation, _) => *utilisation,
            _ => None,
        }
    }

    /// The probability that holds Reno to its share.
    pub(super) fn probability(&self, model: Model, network: &Network) -> f64 {
        model.reno_constant() / self.felt(network).window_packets().powi(2)
    }

    /// The PID gains that it amounts to, if it amounts to any.
    pub(super) fn as_pid(&self, model: Model, network: &Network) -> Option<PidGains> {
        match self {
            Self::Pid(gains, _) | Self::Price(gains, _) => Some(*gains),
            Self::Vrc(gains, _) => Some(gains.as_pid()),
            Self::Rem(gains, period_s) => {
                Some(gains.as_pid(*period_s, self.probability(model, network).min(rem::LARGEST_DESIGN_P)))
            }
            _ => None,
        }
    }

    /// `period_s` is zero for a loop that is not sampled.
    pub(super) fn open_loop(&self, model: Model, network: &Network, period_s: f64) -> OpenLoop {
        self.plant(model, network).then(self.law(model, network, period_s)).then(hold(period_s))
    }

    /// From the queue to the output, before that is held.
    pub(super) fn law(&self, model: Model, network: &Network, period_s: f64) -> OpenLoop {
        // A rate is a mean over the last period, so half a period old, and then passes a discrete filter.
        let sampled_pid = |gains, smoothing_s: f64| {
            let lag_s =
                if period_s > 0.0 { period_s / (period_s / smoothing_s).exp_m1() } else { smoothing_s };
            pid_with_rate(gains, period_s / 2.0, negligible_as_zero(lag_s, network))
        };
        let capacity_pps = self.felt(network).capacity_pps;
        let averaged = |gain: f64, weight: f64| {
            let lag_s = negligible_as_zero((1.0 - weight) / (weight * capacity_pps), network);
            OpenLoop::new(polynomial(&[gain]), polynomial(&[1.0, lag_s]))
        };
        match self {
            Self::Pid(gains, smoothing_s) => sampled_pid(*gains, *smoothing_s),
            Self::Vrc(VrcGains { alpha, beta_per_s, gamma_per_s }, smoothing_s) => {
                let rate_error =
                    sampled_pid(PidGains { kp: alpha * gamma_per_s, ki: 0.0, kd: *alpha }, *smoothing_s);
                rate_error.then(pid(PidGains {
                    kp: 1.0 + beta_per_s * period_s / 2.0,
                    ki: *beta_per_s,
                    kd: 0.0,
                }))
            }
            Self::Rem(..) | Self::Price(..) => pid(self.as_pid(model, network).unwrap_or_default()),
            Self::Red(params) => {
                averaged(params.equilibrium(self.probability(model, network)).1, params.weight)
            }
            Self::ERed(params) => {
                averaged(self.probability(model, network) * params.exponent_per_packet, params.weight)
            }
            Self::State(StateGains { integral, queue, rate, taps }, _, own_period_s) => {
                let memory = less_remembered(polynomial(&[1.0]), taps, *own_period_s);
                sampled_pid(PidGains { kp: *queue, ki: *integral, kd: *rate }, 0.0)
                    .then(OpenLoop::new(polynomial(&[1.0]), memory))
            }
        }
    }

    fn plant(&self, model: Model, network: &Network) -> OpenLoop {
        match self {
            // Without an integral, the queue stands above its target, and adds to the round trip.
            Self::Price(PidGains { kp, ki: 0.0, .. }, plant) if *kp > 0.0 => {
                let excess_s = plant.equilibrium_price(network) / kp / network.capacity_pps;
                plant.price_loop(&Network { rtt_s: network.rtt_s + excess_s, ..*network }).plant()
            }
            Self::Price(_, plant) => plant.price_loop(network).plant(),
            _ => model.plant(&self.felt(network)),
        }
    }
}

/// An output that is held for a period is half a period old.
pub(super) fn hold(period_s: f64) -> OpenLoop {
    OpenLoop::new(delayed(period_s / 2.0, &[1.0]), polynomial(&[1.0]))
}

/// What a predictor's past outputs take from the next one.
pub(super) fn less_remembered(start: DelayEquation, taps: &[f64], period_s: f64) -> DelayEquation {
    (1..).zip(taps).fold(start, |sum, (age, tap)| sum + delayed(f64::from(age) * period_s, &[-tap]))
}

/// A lag far shorter than the round trip changes nothing, but would make the search for roots long.
fn negligible_as_zero(lag_s: f64, network: &Network) -> f64 {
    if lag_s < 1e-3 * network.rtt_s { 0.0 } else { lag_s }
}

pub(super) fn pid(gains: PidGains) -> OpenLoop {
    pid_with_rate(gains, 0.0, 0.0)
}

/// kp + ki/s + kd·s·exp(−s·age)/(1 + lag·s).
fn pid_with_rate(PidGains { kp, ki, kd }: PidGains, age_s: f64, lag_s: f64) -> OpenLoop {
    let filter = polynomial(&[1.0, if kd == 0.0 { 0.0 } else { lag_s }]);
    match ki {
        0.0 => OpenLoop::new(polynomial(&[kp]) * filter.clone() + delayed(age_s, &[0.0, kd]), filter),
        _ => OpenLoop::new(
            polynomial(&[ki, kp]) * filter.clone() + delayed(age_s, &[0.0, 0.0, kd]),
            polynomial(&[0.0, 1.0]) * filter,
        ),
    }
}

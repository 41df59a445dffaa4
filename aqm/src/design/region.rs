//! The stable region in the plane of two of a law's settings.

use super::feedback::Feedback;
use super::{Analysis, Network, PidGains, bisect};
use crate::algorithm::AqmConfig;

const COLUMNS: u32 = 60;

/// Settings under the boundary are stable.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Region {
    /// The names of x and y.
    pub axes: [&'static str; 2],
    /// The largest stable y at each x.
    pub boundary: Vec<(f64, f64)>,
    /// The settings that were judged, and any others of note, each with its name.
    pub points: Vec<(&'static str, (f64, f64))>,
}

impl Analysis {
    /// The largest stable value near `scale`, where small values are stable; zero if none is.
    pub(super) fn largest(&self, scale: f64, with: impl Fn(f64) -> Feedback) -> f64 {
        largest(scale, |value| self.holds(&with(value), &self.network))
    }

    fn with_pid(&self, gains: PidGains) -> Feedback {
        match self.feedback {
            Feedback::Price(_, plant) => Feedback::Price(gains, plant),
            Feedback::Pid(_, smoothing_s) | Feedback::Vrc(_, smoothing_s) => {
                Feedback::Pid(gains, smoothing_s)
            }
            _ => Feedback::Pid(gains, 0.0),
        }
    }

    fn typical_gains(&self) -> PidGains {
        if let Feedback::Price(_, plant) = self.feedback {
            plant.price_loop(&self.network).gains()
        } else {
            self.network.pi_gains()
        }
    }

    pub(super) fn kp_max(&self, gains: &PidGains) -> f64 {
        // A price with no integral at all is another loop.
        let ki = if let Feedback::Price(..) = self.feedback { 1e-6 * self.typical_gains().ki } else { 0.0 };
        self.largest(self.typical_gains().kp, |kp| self.with_pid(PidGains { kp, ki, ..*gains }))
    }

    pub(super) fn ki_max(&self, gains: &PidGains) -> f64 {
        self.largest(self.typical_gains().ki, |ki| self.with_pid(PidGains { ki, ..*gains }))
    }

    /// For a law that amounts to a PID, kp and ki at its own kd. For the others, what matters most to each.
    pub fn region(&self) -> Region {
        let trace = |x_max: f64, y_at: &dyn Fn(f64) -> f64| -> Vec<_> {
            (0..=COLUMNS)
                .map(|column| x_max * f64::from(column) / f64::from(COLUMNS))
                .map(|x| (x, y_at(x)))
                .collect()
        };
        let (capacity_pps, rtt_s) = (self.feedback.felt(&self.network).capacity_pps, self.network.rtt_s);
        // An average's time constant, in round trips, and back.
        let lag_of = |weight: f64| (1.0 - weight) / (weight * capacity_pps * rtt_s);
        let weight_of = |lag: f64| (1.0 + lag * capacity_pps * rtt_s).recip();
        const LAG: &str = "Time constant of the average (round trips)";
        let (axes, chosen, boundary) = match (&self.feedback, &self.aqm) {
            (Feedback::Red(params), _) => {
                let y_at =
                    |lag| self.largest(1.0, |factor| Feedback::Red(params.narrowed(factor, weight_of(lag))));
                (
                    [LAG, "Slope of the ramp, over this one's"],
                    (lag_of(params.weight), 1.0),
                    trace((2.0 * lag_of(params.weight)).max(5.0), &y_at),
                )
            }
            (Feedback::ERed(params), _) => {
                let xi = params.exponent_per_packet * self.network.capacity_pps * rtt_s / 2.0;
                let y_at = |lag| {
                    xi * self.largest(1.0, |factor| {
                        Feedback::ERed(params.steeper(factor).averaging(weight_of(lag)))
                    })
                };
                (
                    [LAG, "xi, for this round trip"],
                    (lag_of(params.weight), xi),
                    trace((2.0 * lag_of(params.weight)).max(5.0), &y_at),
                )
            }
            (_, AqmConfig::StateFeedback(config)) => {
                let y_at = |decay: f64| {
                    let mut config = config.clone();
                    config.decay = Some(decay);
                    let Ok(other) = Self::built(AqmConfig::StateFeedback(config), self.context, self.model)
                    else {
                        return 0.0;
                    };
                    1e3 * largest(rtt_s, |rtt_s| {
                        other.holds(&other.feedback, &Network { rtt_s, ..self.network })
                    })
                };
                let decay = config.decay.unwrap_or_default();
                let mut boundary = trace((1.5 * decay).max(2.0), &y_at);
                boundary.retain(|&(decay, _)| decay >= 0.2);
                (["decay", "True round trip (ms)"], (decay, 1e3 * rtt_s), boundary)
            }
            _ => {
                let gains = self.feedback.as_pid(self.model, &self.network).unwrap_or_default();
                (
                    ["kp", "ki"],
                    (gains.kp, gains.ki),
                    trace(self.kp_max(&gains), &|kp| self.ki_max(&PidGains { kp, ..gains })),
                )
            }
        };
        let hollot = matches!(self.aqm, AqmConfig::Pi(_)).then(|| self.network.hollot_gains());
        let points = [("these gains", chosen)]
            .into_iter()
            .chain(hollot.map(|gains| ("Hollot's", (gains.kp, gains.ki))));
        Region { axes, boundary, points: points.collect() }
    }
}

fn largest(scale: f64, holds: impl Fn(f64) -> bool) -> f64 {
    let Some(stable) = (0..12).map(|step| scale / 4f64.powi(step)).find(|&value| holds(value)) else {
        return 0.0;
    };
    let unstable = (1..40).map(|step| stable * 2f64.powi(step)).find(|&value| !holds(value));
    unstable.map_or(f64::INFINITY, |high| bisect(high / 2.0, high, 28, holds))
}

//! The linear core: a PID law on √p, whose gains are scaled by the round trip.

use std::time::Duration;

use crate::Probability;

pub(super) const PERIOD: Duration = Duration::from_millis(5);
/// The integral's gain grows by this much of the integral itself, since small windows answer quickly.
const INTEGRAL_GAIN_SLOPE: f64 = 0.5;

/// Errors are in round trips, and so is time.
pub(super) struct Gains {
    pub proportional: f64,
    pub rate: f64,
    pub least_integral: f64,
    pub most_integral: f64,
    /// The error that a wholly idle link stands for.
    pub idle_weight: f64,
    /// The arrival rate's filter has this many time constants in a round trip.
    pub filter_speed: f64,
}

/// From the fluid model of Reno.
const FLUID_GAINS: Gains = Gains {
    proportional: 0.25,
    rate: 0.35,
    least_integral: 0.05,
    most_integral: f64::INFINITY,
    idle_weight: 0.5,
    filter_speed: 8.0,
};

/// One period, with times in round trips.
pub(super) struct Step {
    pub elapsed: f64,
    /// The queueing delay less its target.
    pub error: f64,
    /// The arrival rate's excess over the capacity, as a share of it.
    pub excess: f64,
    pub is_empty: bool,
    /// The least that the integral may be.
    pub floor: f64,
}

/// The core of the control law, apart from the packets. `auto` runs it with other gains, and within bounds.
#[derive(Clone, Copy, Debug, Default)]
pub struct ScheduledLaw {
    pub(super) integral: f64,
    /// The arrival rate's excess, filtered.
    excess: f64,
}

impl ScheduledLaw {
    /// One step of 5 ms. `error_s` is the queueing delay less its target, and `load` the arrival rate over the capacity.
    pub fn step(&mut self, error_s: f64, load: f64, is_empty: bool, round_trip_s: f64) -> Probability {
        let step = Step {
            elapsed: PERIOD.as_secs_f64() / round_trip_s,
            error: error_s / round_trip_s,
            excess: load - 1.0,
            is_empty,
            floor: 0.0,
        };
        Probability::clamped(self.advance(&FLUID_GAINS, &step))
    }

    /// The part of √p that lasts.
    pub fn integral(&self) -> f64 {
        self.integral.max(0.0)
    }

    /// Gives p.
    pub(super) fn advance(&mut self, gains: &Gains, step: &Step) -> f64 {
        self.excess -= (-gains.filter_speed * step.elapsed).exp_m1() * (step.excess - self.excess);
        // An empty queue understates how far the senders have fallen back. The idle capacity shows it.
        let idle = if step.is_empty { gains.idle_weight * self.excess.min(0.0) } else { 0.0 };
        let integral_gain = gains.least_integral + INTEGRAL_GAIN_SLOPE * self.integral();
        let growth = step.elapsed * integral_gain.min(gains.most_integral) * (step.error + idle);
        self.integral = (self.integral + growth).clamp(step.floor, 1.0);
        let root = self.integral + gains.proportional * step.error + gains.rate * self.excess;
        root.clamp(0.0, 1.0).powi(2)
    }
}

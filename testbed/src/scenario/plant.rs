//! A control loop that is closed over the network: Al-Hammouri (2008), section 3.8. Both engines run this code.

use narrows_aqm::SettingError;
use narrows_aqm::design::Plant;
use narrows_aqm::units::Span;
use serde::{Deserialize, Serialize};

/// A state that has run away stops here, so that it stays a number.
const LARGEST_STATE: f64 = 1e12;
const MOST_PPS: f64 = 1e6;

/// A plant with its sensor and actuator on the left, and its controller on the right.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PlantConfig {
    /// In dx/dt = a·x + b·u.
    pub a: Option<f64>,
    /// Likewise.
    pub b: Option<f64>,
    /// In u = k·(reference − x).
    pub k: Option<f64>,
    /// The slowest that it samples, and how it starts.
    pub min_pps: Option<f64>,
    /// The fastest.
    pub max_pps: Option<f64>,
    /// The reference is 1 for the first half of each such period, and then −1.
    pub period: Option<Span>,
}

impl PlantConfig {
    /// Its dynamics.
    pub fn plant(&self) -> Plant {
        let mut plant = Plant::default();
        plant.a = self.a.unwrap_or(plant.a);
        plant.b = self.b.unwrap_or(plant.b);
        plant.k = self.k.unwrap_or(plant.k);
        plant
    }

    /// Checks the settings and fills in the defaults. `link_pps` is the most that its path can carry.
    pub(super) fn complete(&mut self, link_pps: f64) -> Result<(), SettingError> {
        let plant = self.plant();
        plant.check()?;
        self.a = Some(plant.a);
        self.b = Some(plant.b);
        self.k = Some(plant.k);
        // The least stable rate assumes no delay at all.
        let min_pps = *self
            .min_pps
            .get_or_insert((10.0 * plant.min_rate_pps()).ceil().min(self.max_pps.unwrap_or(MOST_PPS)));
        let max_pps = *self.max_pps.get_or_insert(link_pps.min(MOST_PPS).max(min_pps));
        SettingError::unless((1e-3..=MOST_PPS).contains(&max_pps), "max_pps", "must be from 0.001 to 1e6")?;
        SettingError::unless(
            (1e-3..=max_pps).contains(&min_pps),
            "min_pps",
            "must be from 0.001 to `max_pps`",
        )?;
        SettingError::unless(
            self.period.get_or_insert(Span::from_millis(20_000)).nanos() > 0,
            "period",
            "must be above zero",
        )
    }

    fn reference(&self, time_s: f64) -> f64 {
        if (time_s / self.period.unwrap_or_default().seconds()).fract() < 0.5 { 1.0 } else { -1.0 }
    }

    /// The controller's answer to a sample that reaches it at `time_s`. The thesis prints the opposite sign.
    pub(crate) fn control(&self, time_s: f64, state: f64) -> f64 {
        self.plant().k * (self.reference(time_s) - state)
    }
}

/// The sensor, the plant and the actuator.
#[derive(Clone, Debug)]
pub(crate) struct RunningPlant {
    pub config: PlantConfig,
    /// The state, and the time that it belongs to.
    state: (f64, f64),
    input: f64,
    pub rate_pps: f64,
    /// When the latest sample was taken, and when the one that the input answers was.
    sampled_s: Option<f64>,
    answered_s: f64,
}

impl RunningPlant {
    pub fn new(config: PlantConfig, start_s: f64) -> Self {
        let rate_pps = config.min_pps.unwrap_or(1.0);
        Self { config, state: (0.0, start_s), input: 0.0, rate_pps, sampled_s: None, answered_s: 0.0 }
    }

    /// Exact, since the input is held between answers.
    pub fn state_at(&self, time_s: f64) -> f64 {
        let (Plant { a, b, .. }, (state, since_s)) = (self.config.plant(), self.state);
        let growth = (a * (time_s - since_s).max(0.0)).min(100.0).exp_m1();
        (state + growth * (state + b * self.input / a)).clamp(-LARGEST_STATE, LARGEST_STATE)
    }

    /// Where the state should settle at this time.
    pub fn goal_at(&self, time_s: f64) -> f64 {
        self.config.plant().settled_state() * self.config.reference(time_s)
    }

    pub fn next_sample_s(&self) -> f64 {
        self.sampled_s.map_or(self.state.1, |sampled_s| sampled_s + self.rate_pps.recip())
    }

    /// A sensor that is a little late keeps to its schedule.
    pub fn sample(&mut self, time_s: f64) -> f64 {
        let due_s = self.next_sample_s();
        self.sampled_s = Some(if time_s - due_s < self.rate_pps.recip() { due_s } else { time_s });
        self.state_at(time_s)
    }

    /// Takes the answer to the sample from `sampled_s`, unless a later one's has overtaken it.
    pub fn actuate(&mut self, time_s: f64, sampled_s: f64, input: f64, price: f64) {
        if sampled_s >= self.answered_s {
            self.state = (self.state_at(time_s), time_s);
            self.input = input;
            self.answered_s = sampled_s;
            let chosen_pps = self.config.plant().rate_pps(price);
            self.rate_pps = chosen_pps
                .min(self.config.max_pps.unwrap_or(MOST_PPS))
                .max(self.config.min_pps.unwrap_or(1.0));
        }
    }
}

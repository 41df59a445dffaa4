//! Prices for control loops that share a link: Al-Hammouri (2008), chapter 3.

use std::f64::consts::FRAC_PI_2;

use serde::{Deserialize, Serialize};

use super::delay_equation::{delayed, polynomial};
use super::open_loop::OpenLoop;
use super::roots::Characteristic;
use super::{Network, PidGains, bisect};
use crate::SettingError;

/// dx/dt = a·x + b·u, under u = k·(reference − x). The default is the thesis's.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Plant {
    /// How fast it runs away by itself, per second.
    pub a: f64,
    /// The input's effect.
    pub b: f64,
    /// The controller's gain.
    pub k: f64,
}

impl Default for Plant {
    fn default() -> Self {
        Self { a: 0.12, b: 1.0, k: 4.7 }
    }
}

impl Plant {
    /// Refuses one that the thesis's utility does not cover.
    pub fn check(&self) -> Result<(), SettingError> {
        SettingError::unless((1e-6..=1e3).contains(&self.a), "a", "must be from 1e-6 to 1000")?;
        let is_stable = self.feedback() > self.a && self.feedback() <= 1e6;
        SettingError::unless(
            is_stable,
            "k",
            "times `b` must be above `a`, or the plant is unstable, and at most 1e6",
        )
    }

    fn feedback(&self) -> f64 {
        self.b * self.k
    }

    /// Its settled state, for a reference of one.
    pub fn settled_state(&self) -> f64 {
        self.feedback() / (self.feedback() - self.a)
    }

    /// The price at which it chooses this sampling rate: U′(r), for the utility of eq. 3.24.
    pub fn price_for(&self, rate_pps: f64) -> f64 {
        (self.feedback() - self.a) * (self.a / rate_pps).exp() / (rate_pps * rate_pps)
    }

    /// The inverse of that. It is infinite at a price of zero.
    pub fn rate_pps(&self, price: f64) -> f64 {
        self.a / (2.0 * lambert_w(self.a / 2.0 * (price.max(0.0) / (self.feedback() - self.a)).sqrt()))
    }

    /// Below this sampling rate it is unstable even with no delay.
    pub fn min_rate_pps(&self) -> f64 {
        self.a / ((self.feedback() + self.a) / (self.feedback() - self.a)).ln()
    }

    /// Beyond this round trip it is unstable at any sampling rate.
    pub fn delay_margin_s(&self) -> f64 {
        (self.a / self.feedback()).acos() / (self.feedback().powi(2) - self.a * self.a).sqrt()
    }

    /// How fast its error grows at this round trip and sampling rate. Negative is stable.
    pub fn growth_per_s(&self, rtt_s: f64, rate_pps: f64) -> f64 {
        // A held sample is half a period old.
        (polynomial(&[-self.a, 1.0]) + delayed(rtt_s + 0.5 / rate_pps, &[self.feedback()]))
            .rightmost_root()
            .re
    }

    /// The price at which the network's flows, each such a plant, just fill it.
    pub fn equilibrium_price(&self, network: &Network) -> f64 {
        self.price_for(network.capacity_pps / network.flows)
    }

    /// The loop that those plants and the link's price make.
    pub fn price_loop(&self, network: &Network) -> PriceLoop {
        let sensitivity =
            self.equilibrium_price(network) * (2.0 + self.a * network.flows / network.capacity_pps);
        PriceLoop { gain: network.capacity_pps / sensitivity, delay_s: network.rtt_s }
    }

    /// Lemma 3.6.1: the largest stable kp without an integral, where the round trip counts only the target queue.
    pub fn p_limit(&self, network: &Network) -> f64 {
        let PriceLoop { gain, delay_s } = self.price_loop(network);
        (FRAC_PI_2 - gain * self.equilibrium_price(network) / network.capacity_pps) / (gain * delay_s)
    }
}

/// The principal branch, for x ≥ 0, by Newton's method from above.
fn lambert_w(x: f64) -> f64 {
    (0..12).fold(x.ln_1p(), |w, _| w - (w - x * (-w).exp()) / (1.0 + w))
}

/// s² + B(kp·s + ki)·exp(−sd).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PriceLoop {
    /// B: how far the total rate falls for each unit of price.
    pub gain: f64,
    /// d.
    pub delay_s: f64,
}

impl PriceLoop {
    /// Lemma 3.6.4.
    pub fn kp_max(&self) -> f64 {
        FRAC_PI_2 / (self.gain * self.delay_s)
    }

    /// Lemma 3.6.4. Zero when `kp` itself is too large.
    pub fn ki_max(&self, kp: f64) -> f64 {
        let angle = bisect(0.0, FRAC_PI_2, 60, |angle| angle * angle.sin() < self.gain * kp * self.delay_s);
        if kp < self.kp_max() {
            angle * angle * angle.cos() / (self.gain * self.delay_s.powi(2))
        } else {
            0.0
        }
    }

    /// Gains with a peak sensitivity of 1.7.
    pub fn gains(&self) -> PidGains {
        PidGains {
            kp: 0.46 / (self.gain * self.delay_s),
            ki: 0.08 / (self.gain * self.delay_s.powi(2)),
            kd: 0.0,
        }
    }

    /// As its real and imaginary parts.
    pub fn rightmost_root(&self, kp: f64, ki: f64) -> [f64; 2] {
        let root =
            self.plant().then(super::feedback::pid(PidGains { kp, ki, kd: 0.0 })).closed().rightmost_root();
        [root.re, root.im]
    }

    pub(super) fn plant(&self) -> OpenLoop {
        OpenLoop::new(delayed(self.delay_s, &[self.gain]), polynomial(&[0.0, 1.0]))
    }
}

//! Linear models of how Reno flows, and so the queue, answer a change in probability.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::Network;
use super::delay_equation::{delayed, polynomial};
use super::open_loop::OpenLoop;

/// The queue answers as −τ₂·E/D(s), where E = exp(−sR), τ₁ = N/(R²C) and τ₂ = C²/(aN).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Model {
    /// D = s² + (τ₁ + 1/R)s + 2τ₁/R + τ₁sE, with a = 2.
    #[default]
    Full,
    /// D = (s + 2τ₁)(s + 1/R), with a = 2: Al-Hammouri (2008), eq. 2.2.
    SecondOrder,
    /// D = s(s + τ₁ + τ₁E), with a = 1.5: Park et al. (2002), eq. 15. It suits a virtual queue.
    ConstantRtt,
}

impl FromStr for Model {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let is_named = |model: &Self| name.replace('_', "-").eq_ignore_ascii_case(model.name());
        [Self::Full, Self::SecondOrder, Self::ConstantRtt]
            .into_iter()
            .find(is_named)
            .ok_or("use full, second-order or constant-rtt")
    }
}

impl Model {
    /// As the command line has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Full => "full",
            Self::SecondOrder => "second-order",
            Self::ConstantRtt => "constant-rtt",
        }
    }

    /// a, in the equilibrium p = a/W².
    pub(super) fn reno_constant(self) -> f64 {
        if self == Self::ConstantRtt { 1.5 } else { 2.0 }
    }

    /// τ₁ and τ₂.
    pub(super) fn rates(self, &Network { flows, rtt_s, capacity_pps }: &Network) -> (f64, f64) {
        (flows / (rtt_s * rtt_s * capacity_pps), capacity_pps * capacity_pps / (self.reno_constant() * flows))
    }

    pub(super) fn plant(self, network: &Network) -> OpenLoop {
        let ((tau_1, tau_2), rtt_s) = (self.rates(network), network.rtt_s);
        let echo = delayed(rtt_s, &[0.0, tau_1]);
        let denominator = match self {
            Self::Full => polynomial(&[2.0 * tau_1 / rtt_s, tau_1 + rtt_s.recip(), 1.0]) + echo,
            Self::SecondOrder => polynomial(&[2.0 * tau_1, 1.0]) * polynomial(&[rtt_s.recip(), 1.0]),
            Self::ConstantRtt => polynomial(&[0.0, tau_1, 1.0]) + echo,
        };
        OpenLoop::new(delayed(rtt_s, &[tau_2]), denominator)
    }
}

//! Gains from the fluid model of TCP Reno, and verdicts on them. Units are packets and seconds.
//!
//! ```
//! use narrows_aqm::design::{Analysis, Model, Network, Plant};
//!
//! // 60 flows with a round trip of 246 ms, on a link of 3750 packets a second.
//! let network = Network::new(60.0, 0.246, 3750.0);
//! let design = Analysis::new(&"pi".parse()?, network, 500.0, Model::Full, Plant::default())?;
//! println!("{:?}", design.aqm());
//! assert!(design.verdict().peak_sensitivity.is_some_and(|peak| peak < 2.0));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod analysis;
mod caveats;
mod delay_equation;
mod feedback;
mod fluid;
#[doc(hidden)]
pub mod joint;
mod kim;
mod model;
mod open_loop;
mod papers;
mod pi_region;
mod price;
mod region;
mod roots;
mod rules;

pub use analysis::{Analysis, Tolerance, Verdict};
pub(crate) use feedback::Feedback;
pub use fluid::FluidPoint;
pub use kim::{KimPlant, Placement, StateGains};
pub use model::Model;
pub use papers::{Fact, NamedFact};
pub use pi_region::PiRegion;
pub use price::{Plant, PriceLoop};
pub use region::Region;

/// The operating point to design for: the fewest flows and the longest round trip expected.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Network {
    /// N, the number of long flows.
    pub flows: f64,
    /// R, the round trip including queueing.
    pub rtt_s: f64,
    /// C, the link's capacity in packets a second.
    pub capacity_pps: f64,
}

/// Gains of p = kp·e + ki·∫e + kd·e′, for a queue error e in packets.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PidGains {
    /// Per packet.
    pub kp: f64,
    /// Per packet-second.
    pub ki: f64,
    /// Seconds per packet.
    pub kd: f64,
}

/// Gains of virtual rate control.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct VrcGains {
    /// Probability per unit of excess rate, in seconds per packet.
    pub alpha: f64,
    /// How fast the rate offset integrates.
    pub beta_per_s: f64,
    /// How fast a queue error is to be drained.
    pub gamma_per_s: f64,
}

impl Network {
    /// An operating point. All three numbers must be positive.
    pub fn new(flows: f64, rtt_s: f64, capacity_pps: f64) -> Self {
        Self { flows, rtt_s, capacity_pps }
    }

    /// W = RC/N, each flow's window.
    pub fn window_packets(&self) -> f64 {
        self.rtt_s * self.capacity_pps / self.flows
    }

    /// The marking probability that holds Reno at that window, 1.5/W².
    pub fn reno_probability(&self) -> f64 {
        1.5 / self.window_packets().powi(2)
    }

    /// PI gains well inside the stable region: a fifth of the largest kp, a quarter of the largest ki.
    pub fn pi_gains(&self) -> PidGains {
        let region = PiRegion::new(self);
        let kp = 0.2 * region.kp_max();
        PidGains { kp, ki: 0.25 * region.ki_max(kp), kd: 0.0 }
    }

    /// The PI gains of Hollot et al. (2001), whose zero cancels the TCP pole.
    pub fn hollot_gains(&self) -> PidGains {
        let Self { flows, rtt_s, capacity_pps } = *self;
        let tcp_pole_per_s = self.tcp_pole_per_s();
        let kp = (tcp_pole_per_s * rtt_s).hypot(1.0) * (2.0 * flows).powi(2) / (rtt_s * capacity_pps).powi(3);
        PidGains { kp, ki: tcp_pole_per_s * kp, kd: 0.0 }
    }

    /// VRC gains that stay stable with more flows or a shorter round trip.
    pub fn vrc_gains(&self) -> VrcGains {
        let Self { flows, rtt_s, capacity_pps } = *self;
        VrcGains {
            alpha: 0.6 * flows / (capacity_pps.powi(2) * rtt_s),
            beta_per_s: (0.1 + 1.0 / self.window_packets()) / rtt_s,
            gamma_per_s: 0.25 / rtt_s,
        }
    }

    /// 2N/(R²C).
    fn tcp_pole_per_s(&self) -> f64 {
        2.0 * self.flows / (self.rtt_s.powi(2) * self.capacity_pps)
    }
}

impl PidGains {
    /// The coefficients (a, b) of p += a·e − b·e_previous, by Tustin's rule. `kd` plays no part.
    pub fn pi_coefficients(&self, period_s: f64) -> (f64, f64) {
        let half_step = self.ki * period_s / 2.0;
        (self.kp + half_step, self.kp - half_step)
    }
}

impl VrcGains {
    /// The PID controller that VRC equals while the queue is not empty: Park et al. (2002), eq. 13.
    pub fn as_pid(&self) -> PidGains {
        PidGains {
            kp: self.alpha * (self.beta_per_s + self.gamma_per_s),
            ki: self.alpha * self.beta_per_s * self.gamma_per_s,
            kd: self.alpha,
        }
    }
}

/// The point between `low` and `high` where `is_below` turns false.
fn bisect(mut low: f64, mut high: f64, halvings: u32, is_below: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..halvings {
        let middle = (low + high) / 2.0;
        if is_below(middle) { low = middle } else { high = middle }
    }
    high
}

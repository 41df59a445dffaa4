use std::f64::consts::PI;

use super::{Network, bisect};

/// Every stable pair of PI gains: Al-Hammouri (2008), Theorem 2.3.22, traced by frequency.
///
/// The plant is B·exp(−sR)/((s + u)(s + v)), with B = C²/2N, u = 2N/R²C and v = 1/R.
#[derive(Clone, Copy, Debug)]
pub struct PiRegion {
    plant_gain: f64,
    tcp_pole_per_s: f64,
    queue_pole_per_s: f64,
    rtt_s: f64,
}

impl PiRegion {
    /// The region for one operating point.
    pub fn new(network: &Network) -> Self {
        Self {
            plant_gain: network.capacity_pps.powi(2) / (2.0 * network.flows),
            tcp_pole_per_s: network.tcp_pole_per_s(),
            queue_pole_per_s: 1.0 / network.rtt_s,
            rtt_s: network.rtt_s,
        }
    }

    /// No larger kp is stable, whatever ki.
    pub fn kp_max(&self) -> f64 {
        self.boundary(self.phase_crossover_rad_per_s()).0
    }

    /// The loop is stable for 0 < ki < this. Zero when `kp` itself is too large.
    pub fn ki_max(&self, kp: f64) -> f64 {
        if kp >= self.kp_max() {
            return 0.0;
        }
        let omega = bisect(0.0, self.phase_crossover_rad_per_s(), 63, |omega| self.boundary(omega).0 < kp);
        self.boundary(omega).1
    }

    /// The (kp, ki) that puts a root at `omega` on the imaginary axis.
    fn boundary(&self, omega: f64) -> (f64, f64) {
        let (sin, cos) = (omega * self.rtt_s).sin_cos();
        let real = omega * omega - self.tcp_pole_per_s * self.queue_pole_per_s;
        let imaginary = (self.tcp_pole_per_s + self.queue_pole_per_s) * omega;
        (
            (real * cos + imaginary * sin) / self.plant_gain,
            omega * (imaginary * cos - real * sin) / self.plant_gain,
        )
    }

    fn phase_crossover_rad_per_s(&self) -> f64 {
        bisect(0.0, PI / self.rtt_s, 63, |omega| {
            let poles = (omega / self.tcp_pole_per_s).atan() + (omega / self.queue_pole_per_s).atan();
            poles + omega * self.rtt_s < PI
        })
    }
}

//! State feedback by pole placement: Kim (2003), in a sampled form that is not the paper's.

use nalgebra::{DMatrix, Matrix2, Matrix3, RowVector2};

use super::Network;

/// Kim's eq. 6: e″ = A₁e + A₂e′ + B₁·δp(t − R).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the equation above names them")]
pub struct KimPlant {
    pub a1: f64,
    pub a2: f64,
    pub b1: f64,
    /// 2/(2 + W²).
    pub probability: f64,
    rtt_s: f64,
}

/// p = `integral`·∫e + `queue`·e + `rate`·e′ + Σ `taps`ⱼ·p(j + 1 periods ago).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct StateGains {
    /// Per packet-second.
    pub integral: f64,
    /// Per packet.
    pub queue: f64,
    /// Seconds per packet.
    pub rate: f64,
    /// The predictor's weights, newest output first. A memoryless law has none.
    pub taps: Vec<f64>,
}

/// Which of Kim's laws to design.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Placement {
    /// All the poles decay this fast, per round trip.
    pub decay: f64,
    /// The periods in a round trip.
    pub periods: usize,
    /// Whether to act on the state predicted a round trip ahead.
    pub predictor: bool,
    /// PID, rather than PD.
    pub integral: bool,
}

impl KimPlant {
    /// With a real queue.
    pub fn new(&Network { flows, rtt_s, capacity_pps }: &Network) -> Self {
        let sum = 2.0 * flows * flows + (capacity_pps * rtt_s).powi(2);
        let k = 2.0 * capacity_pps * flows / sum;
        let b1 = -sum / (2.0 * flows * rtt_s * rtt_s);
        Self { a1: -k / rtt_s, a2: -k - rtt_s.recip(), b1, probability: 2.0 * flows * flows / sum, rtt_s }
    }

    /// With a virtual queue that drains at the network's capacity, and so adds nothing to the round trip.
    pub fn with_virtual_queue(network: &Network) -> Self {
        let real = Self::new(network);
        Self { a1: 0.0, a2: real.a1 * real.rtt_s, ..real }
    }

    /// Ackermann's formula, with time in round trips and the input scaled to a gain of one.
    pub fn place(&self, Placement { decay, periods, predictor, integral }: Placement) -> StateGains {
        let (rtt_s, period) = (self.rtt_s, (periods as f64).recip());
        let hold =
            (Matrix3::new(0.0, 1.0, 0.0, self.a1 * rtt_s * rtt_s, self.a2 * rtt_s, 1.0, 0.0, 0.0, 0.0)
                * period)
                .exp();
        let whole = Matrix3::new(1.0, period, 0.0, 0.0, hold.m11, hold.m12, 0.0, hold.m21, hold.m22);
        let (skipped, order) = if integral { (0, 3) } else { (1, 2) };
        let step = DMatrix::from_fn(order, order, |row, column| whole[(row + skipped, column + skipped)]);
        let input = DMatrix::from_column_slice(order, 1, &[0.0, hold.m13, hold.m23][skipped..]);
        let echoes: Vec<_> =
            std::iter::successors(Some(input), |echo| Some(&step * echo)).take(periods.max(order)).collect();

        let reach = DMatrix::from_fn(order, order, |row, column| echoes[column][row]);
        let shifted = &step - DMatrix::identity(order, order) * (-decay * period).exp();
        let last_row = reach
            .try_inverse()
            .unwrap_or_else(|| DMatrix::zeros(order, order))
            .rows(order - 1, 1)
            .into_owned();
        let memoryless = (0..order).fold(-last_row, |row, _| row * &shifted);
        let ahead = if predictor { periods } else { 0 };
        let gains = (0..ahead).fold(memoryless.clone(), |row, _| row * &step) / (self.b1 * rtt_s * rtt_s);
        StateGains {
            integral: if integral { gains[0] / rtt_s } else { 0.0 },
            queue: gains[order - 2],
            rate: gains[order - 1] * rtt_s,
            taps: echoes[..ahead].iter().map(|echo| (&memoryless * echo)[0]).collect(),
        }
    }

    /// B̂₁ of eq. 18, for a real queue.
    pub fn b1_hat(&self) -> f64 {
        // The poles are −1/R and −k; written so, the ratio stays finite where they meet.
        let gap = (self.a2 * self.a2 + 4.0 * self.a1).max(0.0).sqrt() * self.rtt_s / 2.0;
        self.b1 * (-self.a2 * self.rtt_s / 2.0).exp() / self.rtt_s
            * if gap > 0.0 { gap / gap.sinh() } else { 1.0 }
    }

    /// The LQ weights whose optimum is a double pole, or with `integral` a triple one, at −`decay_per_s`.
    /// Slow poles make some negative.
    pub fn lq_weights(&self, decay_per_s: f64, integral: bool) -> Vec<f64> {
        let (square, Self { a1, a2, .. }) = (decay_per_s * decay_per_s, *self);
        let weights = match integral {
            true => triple_pole_weights(decay_per_s, a1, a2).into(),
            false => vec![square * square - a1 * a1, 2.0 * square - a2 * a2 - 2.0 * a1],
        };
        weights.into_iter().map(|weight| weight / self.b1_hat().powi(2)).collect()
    }

    /// H_P and H_D of eq. 23 for that double pole. Eq. 41 as printed lacks a factor of exp(A₂R).
    pub fn continuous_pd_gains(&self, decay_per_s: f64) -> [f64; 2] {
        let undelayed =
            RowVector2::new(decay_per_s * decay_per_s + self.a1, 2.0 * decay_per_s + self.a2) / -self.b1;
        (undelayed * (Matrix2::new(0.0, 1.0, self.a1, self.a2) * self.rtt_s).exp()).into()
    }
}

/// The LQ weights of ∫e, e and e′ that give e″ = `a1`·e + `a2`·e′ + u a triple pole at −`decay`.
pub(super) fn triple_pole_weights(decay: f64, a1: f64, a2: f64) -> [f64; 3] {
    let square = decay * decay;
    [square.powi(3), 3.0 * square * square - a1 * a1, 3.0 * square - a2 * a2 - 2.0 * a1]
}

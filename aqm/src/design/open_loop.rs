//! A loop's gain, and the margins that its frequency response shows.

use std::f64::consts::PI;

use super::delay_equation::DelayEquation;
use super::roots::Number;

const POINTS_PER_DECADE: f64 = 150.0;

/// L(s) = numerator / denominator.
#[derive(Clone, Debug)]
pub(super) struct OpenLoop {
    pub numerator: DelayEquation,
    pub denominator: DelayEquation,
}

#[derive(Default)]
pub(super) struct Margins {
    pub gain: Option<f64>,
    pub delay_s: Option<f64>,
    pub peak_sensitivity: f64,
}

impl OpenLoop {
    pub fn new(numerator: DelayEquation, denominator: DelayEquation) -> Self {
        Self { numerator, denominator }
    }

    /// This, and then `next`.
    pub fn then(self, next: Self) -> Self {
        Self::new(self.numerator * next.numerator, self.denominator * next.denominator)
    }

    pub fn closed(&self) -> DelayEquation {
        self.denominator.clone() + self.numerator.clone()
    }

    fn gain_at(&self, omega: f64) -> Number {
        let s = Number::new(0.0, omega);
        self.numerator.at(s) / self.denominator.at(s)
    }

    /// Over the frequencies from `low` to `high`, in radians a second.
    pub fn margins(&self, low: f64, high: f64) -> Margins {
        let ratio = 10f64.powf(POINTS_PER_DECADE.recip());
        let grid =
            std::iter::successors(Some(low), |omega| Some(omega * ratio)).take_while(|&omega| omega < high);
        let points: Vec<_> = grid.map(|omega| (omega, self.gain_at(omega))).collect();
        let (mut margins, least) = (Margins::default(), |best: Option<f64>, found: f64| {
            Some(best.map_or(found, |best| best.min(found)))
        });
        for &[(from, before), (to, after)] in points.array_windows() {
            let crossing = |side: fn(Number) -> bool| {
                (side(before) != side(after))
                    .then(|| super::bisect(from, to, 40, |omega| side(self.gain_at(omega)) == side(before)))
            };
            if let Some(omega) = crossing(|gain| gain.norm_sqr() > 1.0) {
                margins.delay_s = least(margins.delay_s, (self.gain_at(omega).arg() + PI) / omega);
            }
            if let Some(gain) = crossing(|gain| gain.im > 0.0)
                .map(|omega| self.gain_at(omega))
                .filter(|gain| (-1.0..0.0).contains(&gain.re))
            {
                margins.gain = least(margins.gain, -gain.re.recip());
            }
        }
        let distance = |omega: f64| (self.gain_at(omega) + 1.0).norm();
        let nearest = points
            .iter()
            .min_by(|a, b| (a.1 + 1.0).norm_sqr().total_cmp(&(b.1 + 1.0).norm_sqr()))
            .map_or(low, |point| point.0);
        let peak = super::bisect(nearest / ratio, nearest * ratio, 30, |omega| {
            distance(omega * (1.0 + 1e-7)) < distance(omega)
        });
        margins.peak_sensitivity = distance(peak).min(distance(nearest)).recip().max(1.0);
        margins
    }
}

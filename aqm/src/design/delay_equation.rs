//! Sums of polynomials in s, each with a delay: Σ P(s)·exp(−sτ). Their roots decide stability.

use std::f64::consts::PI;
use std::ops::{Add, Mul};

use super::roots::{Characteristic, Count, Number};

/// A loop whose gain is still above one after this much phase lag from its delay is certainly unstable.
const HOPELESS_LAG_RAD: f64 = 30_000.0;
const MOST_STEPS: u32 = 200_000;

/// Each term is a delay in seconds, and coefficients from the constant up.
#[derive(Clone, Debug, Default)]
pub(super) struct DelayEquation(Vec<(f64, Vec<f64>)>);

pub(super) fn polynomial(coefficients: &[f64]) -> DelayEquation {
    delayed(0.0, coefficients)
}

pub(super) fn delayed(delay_s: f64, coefficients: &[f64]) -> DelayEquation {
    let degree = coefficients.iter().rposition(|&coefficient| coefficient != 0.0);
    DelayEquation(Vec::from_iter(degree.map(|degree| (delay_s, coefficients[..=degree].to_vec()))))
}

impl Add for DelayEquation {
    type Output = Self;

    fn add(mut self, other: Self) -> Self {
        for (delay_s, added) in other.0 {
            let Some((_, sum)) = self.0.iter_mut().find(|(known_s, _)| *known_s == delay_s) else {
                self.0.push((delay_s, added));
                continue;
            };
            sum.resize(sum.len().max(added.len()), 0.0);
            sum.iter_mut().zip(added).for_each(|(sum, added)| *sum += added);
        }
        self
    }
}

impl Mul for DelayEquation {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        let product = |(first_s, first): &(f64, Vec<f64>), (second_s, second): &(f64, Vec<f64>)| {
            let mut coefficients = vec![0.0; first.len() + second.len() - 1];
            for (power, factor) in first.iter().enumerate() {
                coefficients[power..].iter_mut().zip(second).for_each(|(sum, other)| *sum += factor * other);
            }
            delayed([*first_s, *second_s].iter().sum(), &coefficients)
        };
        self.0
            .iter()
            .flat_map(|first| other.0.iter().map(move |second| product(first, second)))
            .fold(Self::default(), Add::add)
    }
}

impl DelayEquation {
    pub fn at(&self, s: Number) -> Number {
        self.with_slope_at(s).0
    }

    fn with_slope_at(&self, s: Number) -> (Number, Number) {
        let zero = (Number::default(), Number::default());
        self.0.iter().fold(zero, |(sum, slope_sum), (delay_s, coefficients)| {
            let horner = |(value, slope): (Number, Number), coefficient: &f64| {
                (value * s + coefficient, slope * s + value)
            };
            let (value, slope) = coefficients.iter().rev().fold(zero, horner);
            let lag = if *delay_s > 0.0 { (-s * delay_s).exp() } else { 1.0.into() };
            (sum + value * lag, slope_sum + (slope - value * delay_s) * lag)
        })
    }
}

impl Characteristic for DelayEquation {
    fn longest_delay_s(&self) -> f64 {
        self.0.iter().map(|(delay_s, _)| *delay_s).fold(0.0, f64::max)
    }

    fn refine(&self, s: Number) -> Number {
        match self.with_slope_at(s) {
            (value, slope) if slope.norm_sqr() > 0.0 => s - value / slope,
            _ => s,
        }
    }

    fn count_beyond(&self, real: f64) -> Option<Count> {
        let (degree, leading) = self.leading_term()?;
        let top = self.height_where_leading_term_rules(real, degree, leading)?;
        let longest_step = 0.5 / self.longest_delay_s();
        let (mut height, mut turned, mut step) = (0.0, 0.0, f64::INFINITY);
        let (mut value, mut slope) = self.with_slope_at(real.into());
        let mut nearest = (f64::INFINITY, 0.0);
        for _ in 0..MOST_STEPS {
            let distance = value.norm() / slope.norm();
            if distance.is_nan() || distance <= 1e-14 * height {
                return None;
            } else if distance < nearest.0 {
                nearest = (distance, height);
            }
            if height >= top {
                let end = Number::new(real, height);
                let rest = (value / (end.powi(degree) * leading)).arg();
                let roots = ((f64::from(degree) * end.arg() + rest - turned) / PI).round() as u32;
                return Some(Count { roots, nearest_height: nearest.1 });
            }
            step = (2.0 * step).min(0.5 * distance).min(longest_step).min(top);
            let (next_value, next_slope) = self.with_slope_at(Number::new(real, height + step));
            match (next_value / value).arg() {
                turn if turn.abs() > 1.0 => step /= 4.0,
                turn => {
                    (height, turned, value, slope) = (height + step, turned + turn, next_value, next_slope)
                }
            }
        }
        None
    }
}

impl DelayEquation {
    /// The highest power that has no delay, and its coefficient.
    pub fn leading_term(&self) -> Option<(i32, f64)> {
        let (_, coefficients) = self.0.iter().find(|(delay_s, _)| *delay_s == 0.0)?;
        Some((coefficients.len() as i32 - 1, *coefficients.last()?))
    }

    fn height_where_leading_term_rules(&self, real: f64, degree: i32, leading: f64) -> Option<f64> {
        let lower_terms = |size: f64| -> f64 {
            let term = |(delay_s, coefficients): &(f64, Vec<f64>)| {
                let sum = coefficients
                    .iter()
                    .take(degree as usize)
                    .rev()
                    .fold(0.0, |sum, coefficient| sum * size + coefficient.abs());
                sum * (-real * delay_s).exp()
            };
            self.0.iter().map(term).sum()
        };
        // Delayed terms of the highest power, as a predictor has, can partly cancel the leading one.
        let is_alone =
            self.0.iter().filter(|(_, coefficients)| coefficients.len() > degree as usize).count() == 1;
        let (share, unit) = (if is_alone { 0.9 } else { 0.25 }, self.longest_delay_s().recip());
        let heights = std::iter::successors(Some(unit.max(real.abs())), |height| Some(1.5 * height));
        let mut sizes = heights.take_while(|&height| height < 1e12 * unit);
        let top = sizes.find(|&size| lower_terms(size) < share * leading.abs() * size.powi(degree))?;
        (top < HOPELESS_LAG_RAD * unit).then_some(top)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_roots_of_s_plus_a_delayed_gain_are_the_textbook_ones() {
        // s + k·exp(−s) has a double root at −1 for k = 1/e, and roots at ±jπ/2 for k = π/2.
        let equation = |gain: f64| polynomial(&[0.0, 1.0]) + delayed(1.0, &[gain]);
        assert!((equation((-1.0f64).exp()).rightmost_root() + 1.0).norm() < 1e-4);
        assert!((equation(PI / 2.0 + 1e-9).rightmost_root() - Number::new(0.0, PI / 2.0)).norm() < 1e-8);
        assert_eq!(
            [0.0, 1e-12, 1.57, 1.58, 1e30].map(|gain| equation(gain).is_stable()),
            [false, true, true, false, false]
        );
        assert!((equation(1e-12).rightmost_root().re / -1e-12 - 1.0).abs() < 1e-6);
    }
}

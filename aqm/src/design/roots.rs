//! Stability and the rightmost root, for any equation whose roots can be counted.

use nalgebra::Complex;

pub(super) type Number = Complex<f64>;

/// What a walk up a vertical line has shown.
pub(super) struct Count {
    /// To the right of the line.
    pub roots: u32,
    /// The height at which it passed nearest to a root.
    pub nearest_height: f64,
}

pub(super) trait Characteristic {
    /// By the argument principle. `None` if there are too many roots beyond `real`, or one is on the line.
    fn count_beyond(&self, real: f64) -> Option<Count>;

    /// One step of Newton's method.
    fn refine(&self, s: Number) -> Number;

    fn longest_delay_s(&self) -> f64;

    /// Whether every root has a negative real part.
    fn is_stable(&self) -> bool {
        self.count_beyond(0.0).is_some_and(|count| count.roots == 0)
    }

    /// The root with the largest real part, on or above the real axis.
    fn rightmost_root(&self) -> Number {
        let unit = Some(self.longest_delay_s().recip()).filter(|unit| unit.is_finite()).unwrap_or(1.0);
        let has_root_beyond = |real| self.count_beyond(real).is_none_or(|count| count.roots > 0);
        let is_unstable = has_root_beyond(0.0);
        // From the imaginary axis outwards, so that a root very near it is found to many digits.
        let side = if is_unstable { 1.0 } else { -1.0 };
        let is_nearer = |distance: f64| has_root_beyond(side * distance) == is_unstable;
        let mut distances = (-8..=3).map(|power| unit * 8f64.powi(power));
        let far = distances.find(|&distance| !is_nearer(distance)).unwrap_or(512.0 * unit);
        let real = side * super::bisect(0.0, far, 26, is_nearer);
        let height = self.count_beyond(real + 1e-6 * far).map_or(0.0, |count| count.nearest_height);
        let guess = Number::new(real, height);
        let root = Some((0..30).fold(guess, |s, _| self.refine(s)))
            .filter(|root| (root.re - real).abs() <= 1e-3 * far)
            .unwrap_or(guess);
        Number::new(root.re, if root.im.abs() > 1e-7 * root.norm() { root.im.abs() } else { 0.0 })
    }
}

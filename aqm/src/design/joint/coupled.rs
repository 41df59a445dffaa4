//! The delay equation of several links' loops together. It is a determinant, so it is evaluated and never expanded.

use std::f64::consts::{PI, TAU};

use nalgebra::DMatrix;

use super::equilibrium::Equilibrium;
use super::node::{Node, NodeLaw};
use super::plant::Plant;
use crate::design::delay_equation::{delayed, polynomial};
use crate::design::feedback::{hold, less_remembered};
use crate::design::open_loop::OpenLoop;
use crate::design::roots::{Characteristic, Count, Number};
use crate::design::{Verdict, bisect};

/// Walks go round the origin at this distance, per round trip, since each link has a pole there.
const DETOUR: f64 = 1e-4;
/// A step is taken again, shorter, if the equation's logarithm changed by more.
const LARGEST_CHANGE: f64 = 0.7;
const MOST_STEPS: u32 = 20_000;
/// Margins are searched through so many doublings.
const MARGIN_DOUBLINGS: i32 = 10;
const POINTS_PER_DECADE: f64 = 60.0;

/// Σ denominator·δp of `from` = Σ numerator·δq of `from`, over the entries of each `to`.
#[derive(Clone)]
struct Entry {
    to: usize,
    from: usize,
    law: OpenLoop,
}

#[derive(Clone)]
pub(super) struct Coupled {
    pub plant: Plant,
    entries: Vec<Entry>,
    longest_period_s: f64,
    /// The longest time that a law remembers its outputs for.
    memory_s: f64,
    /// Roots at the origin that only stand for a drift among equilibria.
    neutral_roots: usize,
    /// For margins: a factor on all the gains, and a delay in all the feedback.
    gain: f64,
    extra_delay_s: f64,
}

struct Value {
    /// Each factor's argument is its principal one. Far from the origin, the whole tends to zero.
    logarithm: Number,
    /// A bound on the loops' gain.
    loop_gain: f64,
}

impl Coupled {
    pub fn new(plant: Plant, members: &[usize], nodes: &[Node], point: &Equilibrium) -> Self {
        let mut entries = Vec::new();
        let mut longest_period_s: f64 = 0.0;
        let mut memory_s: f64 = 0.0;
        for (to, &link) in members.iter().enumerate() {
            if let Some(own) = nodes[link].own_at(point.links[link].probability) {
                let law = own.feedback.law(own.model, &own.network, own.period_s).then(hold(own.period_s));
                entries.push(Entry { to, from: to, law });
                longest_period_s = longest_period_s.max(own.period_s);
            }
            let NodeLaw::Joint { gains, period_s, .. } = &nodes[link].law else { continue };
            longest_period_s = longest_period_s.max(*period_s);
            for (from, &other) in members.iter().enumerate() {
                let Some(gains) = gains.get(&nodes[other].name) else { continue };
                memory_s = memory_s.max(gains.taps.len() as f64 * period_s);
                // A rate is a mean over the last period, so half a period old.
                let numerator = polynomial(&[gains.integral, gains.queue])
                    + delayed(period_s / 2.0, &[0.0, 0.0, gains.rate]);
                let memory =
                    less_remembered(polynomial(&[f64::from(u8::from(from == to))]), &gains.taps, *period_s);
                let law = OpenLoop::new(numerator, polynomial(&[0.0, 1.0]) * memory).then(hold(*period_s));
                entries.push(Entry { to, from, law });
            }
        }
        // Each direction that no group feels leaves a sum of queues unchanged, and one of integrals if the laws have them.
        let integrates = |link: usize| {
            let own = entries.iter().find(|entry| entry.to == link && entry.from == link);
            own.is_some_and(|entry| entry.law.denominator.at(Number::default()).norm() == 0.0)
        };
        let unfelt = |is_chosen: &dyn Fn(usize) -> bool| {
            (0..members.len()).filter(|&link| is_chosen(link)).count()
                - plant.felt_directions(is_chosen).ncols()
        };
        let neutral_roots = unfelt(&|_| true) + unfelt(&integrates);
        Self { plant, entries, longest_period_s, memory_s, neutral_roots, gain: 1.0, extra_delay_s: 0.0 }
    }

    pub fn with_gain(&self, gain: f64) -> Self {
        Self { gain, ..self.clone() }
    }

    pub fn verdict(&self) -> Verdict {
        let root = self.rightmost_root();
        let mut verdict = Verdict { rightmost_root: [root.re, root.im], ..Verdict::default() };
        if self.is_stable() {
            let holds_with_delay = |extra_delay_s| Self { extra_delay_s, ..self.clone() }.is_stable();
            verdict.stable = true;
            verdict.gain_margin = limit(1.0, 1.0, |gain| self.with_gain(gain).is_stable());
            verdict.delay_margin_s = limit(0.0, self.plant.longest_rtt_s() / 8.0, holds_with_delay);
            verdict.peak_sensitivity = Some(self.peak_sensitivity());
        }
        verdict
    }

    /// The largest singular value of (I + loop gain)⁻¹, with the loops cut at the probabilities.
    fn peak_sensitivity(&self) -> f64 {
        let unit = self.plant.longest_rtt_s().recip();
        let highest = (PI / self.longest_period_s).min(100.0 * unit);
        let ratio = 10f64.powf(POINTS_PER_DECADE.recip());
        let grid = std::iter::successors(Some(1e-3 * unit), |omega| Some(omega * ratio));
        let sensitivity = |omega: f64| {
            let s = Number::new(0.0, omega);
            let plant = self.plant.at(s);
            let queues = (self.identity() * s + plant.of_queues).try_inverse()? * plant.of_probabilities;
            let (laws, _) = self.laws_at(s)?;
            Some(largest_singular_value(&(self.identity() + laws * queues).try_inverse()?))
        };
        grid.take_while(|&omega| omega < highest).filter_map(sensitivity).fold(1.0, f64::max)
    }

    fn identity(&self) -> DMatrix<Number> {
        DMatrix::identity(self.plant.link_count(), self.plant.link_count())
    }

    /// From the queues to the probabilities, and the denominators.
    fn laws_at(&self, s: Number) -> Option<(DMatrix<Number>, DMatrix<Number>)> {
        let mut numerators = DMatrix::zeros(self.plant.link_count(), self.plant.link_count());
        let mut denominators = numerators.clone();
        let factor = (-s * self.extra_delay_s).exp() * self.gain;
        for Entry { to, from, law } in &self.entries {
            numerators[(*to, *from)] = law.numerator.at(s) * factor;
            denominators[(*to, *from)] = law.denominator.at(s);
        }
        Some((denominators.clone().try_inverse()? * numerators, denominators))
    }

    /// The equation, divided by its neutral roots and by as many powers of s + `shift` as make it tend to one.
    fn at(&self, s: Number, shift: f64) -> Option<Value> {
        let plant = self.plant.at(s);
        let (laws, mut denominators) = self.laws_at(s)?;
        let loops = (plant.of_queues + plant.of_probabilities * laws) / s;
        let loop_gain = loops.iter().map(|gain| gain.l1_norm()).sum();
        for own in self.entries.iter().filter(|entry| entry.to == entry.from) {
            let (degree, leading) = own.law.denominator.leading_term()?;
            let scale = (s + shift).powi(degree) * leading;
            denominators.row_mut(own.to).iter_mut().for_each(|value| *value /= scale);
        }
        let windows: Number =
            self.plant.windows.iter().map(|window| (window.own_factor(s) / (s + shift)).ln()).sum();
        let queues = (s / (s + shift)).ln() * (self.plant.link_count() as f64 - self.neutral_roots as f64);
        let logarithm =
            (self.identity() + loops).determinant().ln() + log_of_pivots(denominators) + windows + queues;
        logarithm.is_finite().then_some(Value { logarithm, loop_gain })
    }

    /// Puts the poles of that division well to the left of the line at `real`.
    fn shift_for(&self, real: f64) -> f64 {
        self.plant.longest_rtt_s().recip() + 2.0 * real.abs()
    }
}

impl Characteristic for Coupled {
    fn count_beyond(&self, real: f64) -> Option<Count> {
        let shift = self.shift_for(real);
        let detour = DETOUR / self.plant.longest_rtt_s();
        let point = |height: f64| match real.abs() < detour {
            true => Number::new((detour * detour - height * height).max(0.0).sqrt(), height),
            false => Number::new(real, height),
        };
        // Taps never fade, and can have roots of their own at up to half the sampling rate.
        let least_height = if self.memory_s > 0.0 { 1.5 * PI / self.longest_period_s } else { 0.0 };
        let mut value = self.at(point(0.0), shift)?;
        let mut height = 0.0;
        let mut turned = 0.0;
        let mut step = f64::INFINITY;
        let mut steepest = (0.0, 0.0);
        for _ in 0..MOST_STEPS {
            let has_faded = height > 10.0 * shift && value.loop_gain < 1.0;
            if has_faded && height > least_height {
                let roots = u32::try_from(((value.logarithm.im - turned) / PI).round() as i64).ok()?;
                return Some(Count { roots, nearest_height: steepest.1 });
            }
            let delay_s = if has_faded { self.memory_s } else { self.longest_delay_s() };
            step = step.min(0.5 * point(height).norm()).min(0.5 / delay_s);
            if step < 1e-12 * point(height).norm() {
                return None;
            }
            let next = self.at(point(height + step), shift)?;
            let change = wrapped(next.logarithm - value.logarithm);
            if change.norm() > LARGEST_CHANGE {
                step /= 4.0;
                continue;
            }
            if change.norm() / step > steepest.0 {
                steepest = (change.norm() / step, height);
            }
            height += step;
            turned += change.im;
            value = next;
            step *= if change.norm() < LARGEST_CHANGE / 2.0 { 2.0 } else { 1.0 };
        }
        None
    }

    fn refine(&self, s: Number) -> Number {
        let shift = self.shift_for(s.re);
        let nudge = 1e-7 * s.norm();
        let values = self.at(s, shift).zip(self.at(s + nudge, shift));
        let next = values.map(|(here, there)| s - nudge / ((there.logarithm - here.logarithm).exp() - 1.0));
        next.filter(|next| next.is_finite()).unwrap_or(s)
    }

    fn longest_delay_s(&self) -> f64 {
        let delays = self
            .plant
            .windows
            .iter()
            .flat_map(|window| window.pairs().map(|(from, to)| window.delay_s(from, to)));
        delays.fold(0.0, f64::max) + self.longest_period_s + self.extra_delay_s
    }
}

/// The value above `start` at which `holds` first fails, searched in doubling strides from `stride`.
fn limit(start: f64, stride: f64, holds: impl Fn(f64) -> bool) -> Option<f64> {
    let bound = |doublings: i32| start + stride * (2f64.powi(doublings) - 1.0);
    let failing = (1..=MARGIN_DOUBLINGS).find(|&doublings| !holds(bound(doublings)))?;
    Some(bisect(bound(failing - 1), bound(failing), 14, holds))
}

fn wrapped(change: Number) -> Number {
    Number::new(change.re, change.im - TAU * (change.im / TAU).round())
}

/// The logarithm of the determinant of a matrix that is near the identity, on the branch that the identity has.
fn log_of_pivots(mut matrix: DMatrix<Number>) -> Number {
    let size = matrix.nrows();
    let mut sum = Number::default();
    for pivot in 0..size {
        sum += matrix[(pivot, pivot)].ln();
        for row in pivot + 1..size {
            let factor = matrix[(row, pivot)] / matrix[(pivot, pivot)];
            for column in pivot..size {
                let above = matrix[(pivot, column)];
                matrix[(row, column)] -= factor * above;
            }
        }
    }
    sum
}

/// From the real matrix of twice the size that acts alike.
fn largest_singular_value(matrix: &DMatrix<Number>) -> f64 {
    let size = matrix.nrows();
    let real = DMatrix::from_fn(2 * size, 2 * size, |row, column| {
        let value = matrix[(row % size, column % size)];
        match (row < size, column < size) {
            (true, false) => -value.im,
            (false, true) => value.im,
            _ => value.re,
        }
    });
    let squares = (real.transpose() * real).try_symmetric_eigen(1e-12, 1000);
    squares.map_or(0.0, |parts| parts.eigenvalues.max().sqrt())
}

//! Joint LQ gains: Kim (2003), section 6, with the Riccati equation solved numerically.
//!
//! Links cannot see windows, only their sum. So, as in the paper, the design takes each link's ∫e, e and e′ for the
//! state, as if the groups' rates moved only in the proportions that signals give them. The verdict does not assume that.

use nalgebra::{DMatrix, DVector};

use super::plant::Plant;
use super::riccati::Regulator;
use crate::algorithm::state_feedback::{LinkGains, MOST_TAPS};
use crate::design::kim::triple_pole_weights;

/// The work grows with the cube of this.
const MOST_STATES: usize = 400;

pub(super) struct Goal {
    /// By link: how fast its errors are to decay, per round trip.
    pub decays: Vec<f64>,
    pub period_s: f64,
    /// Without it, the design ignores the delay.
    pub predictor: bool,
}

/// e″ = −`stiffness`·e − `damping`·e′ − Σ `braking`ₙ·δp(n periods ago), with time in longest round trips.
struct Reduced {
    stiffness: DMatrix<f64>,
    damping: DMatrix<f64>,
    braking: Vec<DMatrix<f64>>,
}

/// By the link that signals, and then by the link that is heard.
pub(super) fn joint_gains(plant: &Plant, goal: &Goal) -> Result<Vec<Vec<LinkGains>>, &'static str> {
    const UNSOLVED: &str = "has no solution for these links; leave it out, or change `decay`";
    // A direction that no group feels cannot be controlled, so it is left out.
    let basis = plant.felt_directions(|_| true);
    let rank = basis.ncols();
    let unit_s = plant.longest_rtt_s();
    let mut model = Reduced::new(plant, goal, &basis).ok_or(UNSOLVED)?;
    if rank * (model.braking.len() + 2) > MOST_STATES || model.braking.len() > MOST_TAPS {
        return Err("would need over 400 states or 200 taps; give a longer `period`, or `predictor: false`");
    }
    // The input is scaled to give accelerations of about one.
    let own_braking: DVector<f64> = model.braking.iter().map(DMatrix::diagonal).sum();
    let scale = own_braking.mean();
    model.braking.iter_mut().for_each(|braking| *braking /= scale);

    let (step, input) = model.sampled(&basis, goal.period_s / unit_s);
    let projected = |diagonal: DVector<f64>| basis.transpose() * DMatrix::from_diagonal(&diagonal) * &basis;
    let mut state_cost = DMatrix::zeros(step.nrows(), step.nrows());
    for part in 0..3 {
        let weights = DVector::from_fn(plant.link_count(), |link, _| model.weights(plant, goal, link)[part]);
        state_cost.view_mut((part * rank, part * rank), (rank, rank)).copy_from(&projected(weights));
    }
    let input_cost = projected(own_braking.map(|braking| (braking / scale).powi(2)));
    let gains = Regulator { step, input, state_cost, input_cost }.gains().ok_or(UNSOLVED)?;

    let parts =
        (0..gains.ncols() / rank).map(|part| &basis * gains.columns(part * rank, rank) * basis.transpose());
    let parts = Vec::from_iter(parts);
    let between = |to: usize, from: usize| LinkGains {
        integral: parts[0][(to, from)] / (scale * unit_s),
        queue: parts[1][(to, from)] / scale,
        rate: parts[2][(to, from)] * unit_s / scale,
        taps: parts[3..].iter().map(|part| without_rounding(part[(to, from)])).collect(),
    };
    let links = || 0..plant.link_count();
    Ok(links().map(|to| links().map(|from| between(to, from)).collect()).collect())
}

fn without_rounding(tap: f64) -> f64 {
    if tap.abs() < 1e-12 { 0.0 } else { tap }
}

impl Reduced {
    fn new(plant: &Plant, goal: &Goal, basis: &DMatrix<f64>) -> Option<Self> {
        let unit_s = plant.longest_rtt_s();
        let size = plant.link_count();
        let queueing = DMatrix::from_diagonal(&DVector::from_column_slice(&plant.seconds_per_packet));
        let all_braking = plant.shared(|window| window.braking_pps_per_s);
        let inverse = basis * (basis.transpose() * all_braking * basis).try_inverse()? * basis.transpose();
        let own_damping =
            plant.shared(|window| 2.0 * window.damping_per_s * window.braking_pps_per_s) * inverse;
        let clocking = plant.shared(|window| window.clocking_pps_per_s) * &queueing;
        let stiffness =
            plant.shared(|window| 2.0 * window.damping_per_s * window.clocking_pps_per_s) * &queueing;

        let mut braking = Vec::new();
        for window in &plant.windows {
            for (from, to) in window.pairs() {
                let delay_s = if goal.predictor { window.delay_s(from, to) } else { 0.0 };
                let age = ((delay_s / goal.period_s).round() as usize).min(MOST_STATES);
                braking.resize(braking.len().max(age + 1), DMatrix::zeros(size, size));
                braking[age][(to.link, from.link)] += window.braking_pps_per_s * unit_s * unit_s;
            }
        }
        Some(Self {
            stiffness: stiffness * unit_s * unit_s,
            damping: (own_damping + clocking) * unit_s,
            braking,
        })
    }

    /// Those that would give this link alone a triple pole at its decay, but none negative.
    fn weights(&self, plant: &Plant, goal: &Goal, link: usize) -> [f64; 3] {
        let windows = plant.windows.iter().filter(|window| window.crossings.iter().any(|at| at.link == link));
        let rtt_s = windows.map(|window| window.rtt_s).fold(0.0, f64::max);
        let decay_per_unit = goal.decays[link] * plant.longest_rtt_s() / rtt_s;
        triple_pole_weights(decay_per_unit, -self.stiffness[(link, link)], -self.damping[(link, link)])
            .map(|weight| weight.max(0.0))
    }

    /// One period, for a state of ∫e, e, e′ and then the past inputs, each in `basis`.
    fn sampled(&self, basis: &DMatrix<f64>, period: f64) -> (DMatrix<f64>, DMatrix<f64>) {
        let rank = basis.ncols();
        let projected = |matrix: &DMatrix<f64>| basis.transpose() * matrix * basis;
        let identity = DMatrix::identity(rank, rank);
        let put = |whole: &mut DMatrix<f64>, row: usize, column: usize, part: &DMatrix<f64>| {
            whole.view_mut((row * rank, column * rank), part.shape()).copy_from(part);
        };
        // The fourth part is an acceleration that is held for the period.
        let mut flow = DMatrix::zeros(4 * rank, 4 * rank);
        (0..3).for_each(|part| put(&mut flow, part, part + 1, &identity));
        put(&mut flow, 2, 1, &-projected(&self.stiffness));
        put(&mut flow, 2, 2, &-projected(&self.damping));
        let held = (flow * period).exp();
        let push = held.view((0, 3 * rank), (3 * rank, rank)).into_owned();

        let states = rank * (self.braking.len() + 2);
        let mut step = DMatrix::zeros(states, states);
        let mut input = DMatrix::zeros(states, rank);
        put(&mut step, 0, 0, &held.view((0, 0), (3 * rank, 3 * rank)).into_owned());
        for (age, braking) in self.braking.iter().enumerate() {
            let effect = -&push * projected(braking);
            match age {
                0 => put(&mut input, 0, 0, &effect),
                _ => put(&mut step, 0, 2 + age, &effect),
            }
            match age {
                0 => {}
                1 => put(&mut input, 3, 0, &identity),
                _ => put(&mut step, 2 + age, 1 + age, &identity),
            }
        }
        (step, input)
    }
}

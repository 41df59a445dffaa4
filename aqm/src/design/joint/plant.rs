//! The flows and queues of a network, linearised: Kim (2003), eqs. 1 and 2, with a window for each group.
//!
//! With E = exp(−sR) and τ = 1/(WR), a group's rate x answers the sum P of its links' probabilities, and its round trip:
//!
//! ```text
//! (s + τ + τE)·δx = −(N·W²/(a·R²))·E·δP − (x/R)·(s + 2τ)·δR
//! ```
//!
//! As in the paper, a change in that rate reaches every link on the path undiminished.

use nalgebra::DMatrix;

use super::Senders;
use super::equilibrium::Equilibrium;
use super::node::Node;
use crate::design::roots::Number;

/// Singular values of the routing below this are rounding.
const RANK_TOLERANCE: f64 = 1e-9;

/// A bottleneck on a group's path.
#[derive(Clone, Copy)]
pub(super) struct Crossing {
    /// Its position among the plant's links.
    pub link: usize,
    /// How long the group's packets take to get there.
    pub after_s: f64,
}

#[derive(Clone)]
pub(super) struct Window {
    pub rtt_s: f64,
    /// τ.
    pub damping_per_s: f64,
    /// N·W²/(a·R²).
    pub braking_pps_per_s: f64,
    /// x/R.
    pub clocking_pps_per_s: f64,
    pub crossings: Vec<Crossing>,
}

impl Window {
    /// From a signal at one link to its effect at another.
    pub fn delay_s(&self, from: Crossing, to: Crossing) -> f64 {
        self.rtt_s + to.after_s - from.after_s
    }

    /// Each link that it crosses, with each.
    pub fn pairs(&self) -> impl Iterator<Item = (Crossing, Crossing)> {
        self.crossings.iter().flat_map(|&from| self.crossings.iter().map(move |&to| (from, to)))
    }

    /// s + τ + τE.
    pub fn own_factor(&self, s: Number) -> Number {
        s + ((-s * self.rtt_s).exp() + 1.0) * self.damping_per_s
    }
}

#[derive(Clone)]
pub(super) struct Plant {
    pub windows: Vec<Window>,
    /// By link: what a queued packet adds to a round trip. A virtual one adds nothing.
    pub seconds_per_packet: Vec<f64>,
}

/// s·δq = −`of_queues`·δq − `of_probabilities`·δp.
pub(super) struct Response {
    pub of_queues: DMatrix<Number>,
    pub of_probabilities: DMatrix<Number>,
}

impl Plant {
    /// For the bottlenecks at `members`, and the groups that heed them.
    pub fn new(members: &[usize], nodes: &[Node], senders: &[Senders], point: &Equilibrium) -> Self {
        let crossings_of = |group: &Senders| {
            let mut crossings = Vec::new();
            let mut after_s = 0.0;
            for &link in &group.path {
                let position = members.iter().position(|&member| member == link);
                crossings.extend(position.map(|link| Crossing { link, after_s }));
                after_s += nodes[link].config.delay.unwrap_or_default().seconds();
                after_s += point.links[link].queue_packets / nodes[link].capacity_pps;
            }
            crossings
        };
        let windows = senders.iter().zip(&point.groups).filter_map(|(group, at)| {
            let window_packets = at.window_packets?;
            let crossings = Some(crossings_of(group)).filter(|crossings| !crossings.is_empty())?;
            Some(Window {
                rtt_s: at.rtt_s,
                damping_per_s: (window_packets * at.rtt_s).recip(),
                braking_pps_per_s: at.rate_pps * window_packets / (at.reno_constant * at.rtt_s),
                clocking_pps_per_s: at.rate_pps / at.rtt_s,
                crossings,
            })
        });
        let seconds_per_packet = members.iter().map(|&link| match nodes[link].utilisation() {
            Some(_) => 0.0,
            None => nodes[link].capacity_pps.recip(),
        });
        Self { windows: windows.collect(), seconds_per_packet: seconds_per_packet.collect() }
    }

    pub fn link_count(&self) -> usize {
        self.seconds_per_packet.len()
    }

    pub fn longest_rtt_s(&self) -> f64 {
        self.windows.iter().map(|window| window.rtt_s).fold(0.0, f64::max)
    }

    pub fn at(&self, s: Number) -> Response {
        let mut of_queues = DMatrix::zeros(self.link_count(), self.link_count());
        let mut of_probabilities = of_queues.clone();
        for window in &self.windows {
            let gain = window.own_factor(s).inv();
            let clocking = gain * (s + 2.0 * window.damping_per_s) * window.clocking_pps_per_s;
            for (from, to) in window.pairs() {
                let lag = (-s * window.delay_s(from, to)).exp();
                of_probabilities[(to.link, from.link)] += gain * lag * window.braking_pps_per_s;
                of_queues[(to.link, from.link)] += clocking * self.seconds_per_packet[from.link];
            }
        }
        Response { of_queues, of_probabilities }
    }

    /// For each two links, the sum of `weight` over the groups that cross both.
    pub fn shared(&self, weight: impl Fn(&Window) -> f64) -> DMatrix<f64> {
        let mut sums = DMatrix::zeros(self.link_count(), self.link_count());
        for window in &self.windows {
            window.pairs().for_each(|(from, to)| sums[(to.link, from.link)] += weight(window));
        }
        sums
    }

    /// Orthonormal columns that span the changes in the chosen links' probabilities which some group would feel.
    pub fn felt_directions(&self, is_chosen: impl Fn(usize) -> bool) -> DMatrix<f64> {
        let mut routing = self.shared(|_| 1.0);
        for link in (0..self.link_count()).filter(|&link| !is_chosen(link)) {
            routing.fill_row(link, 0.0);
            routing.fill_column(link, 0.0);
        }
        let parts = routing.symmetric_eigen();
        let felt =
            Vec::from_iter((0..self.link_count()).filter(|&index| parts.eigenvalues[index] > RANK_TOLERANCE));
        parts.eigenvectors.select_columns(&felt)
    }

    /// The links whose probabilities the routing leaves open.
    pub fn undetermined_links(&self) -> Vec<usize> {
        let felt = self.felt_directions(|_| true);
        (0..self.link_count()).filter(|&link| felt.row(link).norm_squared() < 1.0 - 1e-6).collect()
    }
}

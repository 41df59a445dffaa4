//! Where a network settles: each group's window suits the sum of the probabilities on its path, and each link is either
//! full or signals nothing.

use super::Senders;
use super::node::Node;
use crate::design::Model;

const FIRST_PROBABILITY: f64 = 1e-3;
/// A link that needs less is no bottleneck. Its queue, if any, only makes the senders' windows fit.
const LEAST_SIGNALLING: f64 = 1e-11;
const LEAST_PROBABILITY: f64 = 1e-15;
/// The search stops here on a link that no probability can relieve.
const HOPELESS_PROBABILITY: f64 = 1e9;
const SHORTEST_RTT_S: f64 = 1e-6;
const MOST_ROUNDS: u32 = 50_000;
const SETTLED: f64 = 1e-12;
const LEAST_ROOM: f64 = 1e-6;

/// A link at the equilibrium.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkPoint {
    /// The rate that arrives, as a share of the link's.
    pub load: f64,
    pub probability: f64,
    pub queue_packets: f64,
}

impl LinkPoint {
    pub fn is_bottleneck(&self) -> bool {
        self.probability >= LEAST_SIGNALLING
    }

    pub(super) fn is_flooded(&self) -> bool {
        self.probability >= HOPELESS_PROBABILITY
    }
}

/// A group at the equilibrium.
#[derive(Clone, Copy, Debug)]
pub struct GroupPoint {
    /// With queueing.
    pub rtt_s: f64,
    /// Of all its flows.
    pub rate_pps: f64,
    /// Of each. `None` if something other than the links sets its rate.
    pub window_packets: Option<f64>,
    /// a, in p = a/W².
    pub(super) reno_constant: f64,
}

#[derive(Clone)]
pub(super) struct Equilibrium {
    pub links: Vec<LinkPoint>,
    pub groups: Vec<GroupPoint>,
}

impl Equilibrium {
    /// Each round scales each probability by its link's overload. A rate goes as 1/√p, so that cannot overshoot.
    /// Where there are many equilibria, the equal start leads to an even one.
    pub fn solve(nodes: &[Node], senders: &[Senders]) -> Self {
        let first = LinkPoint { probability: FIRST_PROBABILITY, ..LinkPoint::default() };
        let mut links = vec![first; nodes.len()];
        let mut groups = Vec::new();
        for _ in 0..MOST_ROUNDS {
            for (link, node) in links.iter_mut().zip(nodes) {
                let presence = (link.probability / LEAST_SIGNALLING).min(1.0);
                link.queue_packets = presence * node.queue_packets(link.probability);
                link.load = 0.0;
            }
            groups = Vec::from_iter(senders.iter().map(|group| group_point(group, nodes, &links)));
            for (group, point) in senders.iter().zip(&groups) {
                group
                    .path
                    .iter()
                    .for_each(|&link| links[link].load += point.rate_pps / nodes[link].capacity_pps);
            }
            let mut change: f64 = 0.0;
            for (link, node) in links.iter_mut().zip(nodes) {
                let overload = link.load * node.capacity_pps / node.aim_pps();
                let next = (link.probability * overload).clamp(LEAST_PROBABILITY, HOPELESS_PROBABILITY);
                change = change.max((next / link.probability - 1.0).abs());
                link.probability = next;
            }
            if change < SETTLED {
                break;
            }
        }
        for (link, node) in links.iter_mut().zip(nodes) {
            // Behind a slightly slower link, a probability falls too slowly to have reached nothing.
            let has_room = link.load * node.capacity_pps < (1.0 - LEAST_ROOM) * node.aim_pps();
            if has_room && link.is_bottleneck() {
                link.queue_packets = 0.0;
            }
            if has_room || !link.is_bottleneck() {
                link.probability = 0.0;
                link.queue_packets = link.queue_packets.floor();
            }
        }
        Self { links, groups }
    }
}

fn group_point(group: &Senders, nodes: &[Node], links: &[LinkPoint]) -> GroupPoint {
    let queueing_s: f64 =
        group.path.iter().map(|&link| links[link].queue_packets / nodes[link].capacity_pps).sum();
    let rtt_s = (group.rtt_s + queueing_s).max(SHORTEST_RTT_S);
    let probability: f64 = group.path.iter().map(|&link| links[link].probability).sum();
    // As for one link, virtual queues have Park's model.
    let is_virtual = group.path.iter().all(|&link| nodes[link].utilisation().is_some());
    let reno_constant = if is_virtual { Model::ConstantRtt } else { Model::Full }.reno_constant();
    let window_packets = (reno_constant / probability).sqrt();
    let wanted_pps = group.flows * window_packets / rtt_s;
    GroupPoint {
        rtt_s,
        rate_pps: wanted_pps.min(group.most_pps),
        window_packets: (wanted_pps < group.most_pps).then_some(window_packets),
        reno_constant,
    }
}

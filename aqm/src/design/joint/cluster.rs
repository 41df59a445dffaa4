//! Bottlenecks that are joined by the flows they share, and so must be judged together.

use super::coupled::Coupled;
use super::node::NodeLaw;
use super::plant::Plant;
use super::{JointAnalysis, quoted};
use crate::design::caveats::SMALLEST_WINDOW_PACKETS;
use crate::design::roots::Characteristic;
use crate::design::{Analysis, Verdict};

/// The work grows with the fourth power of this.
const MOST_LINKS_TOGETHER: usize = 16;

#[derive(Clone)]
pub(super) enum Equation {
    Alone(Box<Analysis>),
    Together(Coupled),
}

/// Links that have one verdict.
#[derive(Clone)]
pub struct Cluster {
    /// Their positions.
    pub links: Vec<usize>,
    /// Why their laws would fail even if stable, or the verdict may not hold.
    pub doubts: Vec<String>,
    pub(super) equation: Equation,
}

impl Cluster {
    /// The analysis of a link that is judged by itself.
    pub fn alone(&self) -> Option<&Analysis> {
        if let Equation::Alone(analysis) = &self.equation { Some(analysis) } else { None }
    }

    pub fn is_stable(&self) -> bool {
        match &self.equation {
            Equation::Alone(analysis) => analysis.is_stable(),
            Equation::Together(coupled) => coupled.is_stable(),
        }
    }

    pub fn verdict(&self) -> Verdict {
        match &self.equation {
            Equation::Alone(analysis) => analysis.verdict(),
            Equation::Together(coupled) => coupled.verdict(),
        }
    }

    /// The doubts, and where the model does not apply.
    pub fn caveats(&self) -> Vec<String> {
        [self.doubts.clone(), self.alone().map(Analysis::caveats).unwrap_or_default()].concat()
    }
}

impl JointAnalysis {
    /// The sets of bottlenecks that are joined by groups which heed them, or by joint gains.
    pub(super) fn joined_sets(&self) -> Vec<Vec<usize>> {
        let are_joined = |first: usize, second: usize| {
            let mut groups = self.senders.iter().zip(&self.point.groups);
            let (one, other) = (&self.nodes[first], &self.nodes[second]);
            one.listens_to(other)
                || other.listens_to(one)
                || groups.any(|(group, point)| {
                    point.window_packets.is_some()
                        && group.path.contains(&first)
                        && group.path.contains(&second)
                })
        };
        let mut sets: Vec<Vec<usize>> = Vec::new();
        for link in (0..self.nodes.len()).filter(|&link| self.point.links[link].is_bottleneck()) {
            let joined = sets.extract_if(.., |set| set.iter().any(|&member| are_joined(member, link)));
            let mut set = Vec::from_iter(joined.flatten().chain([link]));
            set.sort_unstable();
            sets.push(set);
        }
        sets.sort_unstable();
        sets
    }

    /// Why the model cannot judge these links together, if it cannot.
    pub(super) fn hindrance(&self, members: &[usize]) -> Option<String> {
        if members.len() > MOST_LINKS_TOGETHER {
            return Some(format!("over {MOST_LINKS_TOGETHER} bottlenecks share flows"));
        }
        members.iter().find_map(|&link| {
            let (node, name) = (&self.nodes[link], self.names(&[link]));
            if matches!(node.law, NodeLaw::Opaque) {
                return Some(format!("{name} has {}, which the model of TCP cannot judge", node.kind()));
            }
            let is_heeded = !self.plant_of(&[link]).windows.is_empty();
            let is_flooded = self.point.links[link].is_flooded() || !is_heeded;
            is_flooded.then(|| format!("traffic that does not slow down fills {name}"))
        })
    }

    pub(super) fn plant_of(&self, members: &[usize]) -> Plant {
        Plant::new(members, &self.nodes, &self.senders, &self.point)
    }

    /// `None` for a law that has no analysis by itself.
    pub(super) fn alone(&self, link: usize, doubts: Vec<String>) -> Option<Cluster> {
        let equation = Equation::Alone(Box::new(self.nodes[link].own()?.clone()));
        Some(Cluster { links: vec![link], doubts, equation })
    }

    /// Why a lone link's verdict, which is for its `expect`, may not hold for its real traffic.
    fn doubt_of_expectation(&self, link: usize) -> Option<String> {
        self.hindrance(&[link]).or_else(|| {
            let is_misled = self.nodes[link].own()?.is_stable() && !self.together(&[link]).is_stable();
            let name = self.names(&[link]);
            is_misled
                .then(|| format!("{name} is stable for its `expect`, but not for the flows that cross it"))
        })
    }

    pub(super) fn clusters_of(&self, members: &[usize]) -> Vec<Cluster> {
        if let [link] = *members
            && let Some(cluster) = self.alone(link, Vec::from_iter(self.doubt_of_expectation(link)))
        {
            return vec![cluster];
        }
        if let Some(hindrance) = self.hindrance(members) {
            let doubt = |link| {
                format!(
                    "{} is judged without the links that share its flows, because {hindrance}",
                    self.names(&[link])
                )
            };
            return members.iter().filter_map(|&link| self.alone(link, vec![doubt(link)])).collect();
        }
        vec![self.together(members)]
    }

    pub(super) fn together(&self, members: &[usize]) -> Cluster {
        let plant = self.plant_of(members);
        let mut doubts = Vec::new();
        let undetermined = Vec::from_iter(plant.undetermined_links().into_iter().map(|link| members[link]));
        if !undetermined.is_empty() {
            doubts.push(format!(
                "this routing has no unique equilibrium: {} can trade probability without any flow feeling it, so their \
                 queues may drift apart; the verdict is for an even split, and leaves that drift out",
                self.names(&undetermined)
            ));
        }
        for &link in members {
            let own = self.nodes[link].own_at(self.point.links[link].probability);
            doubts.extend(
                own.and_then(|own| own.obstacle()).map(|text| format!("on {}, {text}", self.names(&[link]))),
            );
        }
        let small = self.senders.iter().zip(&self.point.groups).filter(|(group, point)| {
            point.window_packets.is_some_and(|window| window < SMALLEST_WINDOW_PACKETS)
                && group.path.iter().any(|link| members.contains(link))
        });
        let small = quoted(small.map(|(group, _)| group.name.as_str()));
        if !small.is_empty() {
            doubts.push(format!(
                "the windows of {small} are below 2 packets, where timeouts rule and the model does not apply"
            ));
        }
        let equation = Equation::Together(Coupled::new(plant, members, &self.nodes, &self.point));
        Cluster { links: members.to_vec(), doubts, equation }
    }
}

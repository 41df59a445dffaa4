//! Several links together: their equilibrium, one verdict on those that share flows, and joint gains.
#![allow(missing_docs, reason = "it serves narrows's own crates")]

mod cluster;
mod coupled;
mod equilibrium;
mod node;
mod optimal;
mod plant;
mod redesign;
mod riccati;
#[cfg(test)]
mod tests;

use crate::LinkConfig;
pub use cluster::Cluster;
use equilibrium::Equilibrium;
pub use equilibrium::{GroupPoint, LinkPoint};
use node::{Node, NodeLaw};

/// A group of flows, in the links' nominal packets.
#[derive(Clone, Debug)]
pub struct Senders {
    pub name: String,
    /// Long Reno flows. Traffic that does not slow down counts as infinitely many.
    pub flows: f64,
    /// Without queueing.
    pub rtt_s: f64,
    /// What all of them could send.
    pub most_pps: f64,
    /// The positions of the links that they cross, in order.
    pub path: Vec<usize>,
}

/// A network with all its laws, at its equilibrium.
#[derive(Clone)]
pub struct JointAnalysis {
    nodes: Vec<Node>,
    senders: Vec<Senders>,
    point: Equilibrium,
    clusters: Vec<Cluster>,
    /// The links that may be bottlenecks at another time, if they are none now.
    standby: Vec<usize>,
}

impl JointAnalysis {
    /// `None` if a link has no rate or wrong settings, or a path is empty or names no link.
    pub fn new(links: &[(String, LinkConfig)], senders: Vec<Senders>) -> Option<Self> {
        let nodes: Vec<_> = links.iter().map(|(name, link)| Node::new(name, link)).collect::<Option<_>>()?;
        let is_routed = |group: &Senders| group.path.iter().max().is_some_and(|&last| last < nodes.len());
        let point = senders.iter().all(is_routed).then(|| Equilibrium::solve(&nodes, &senders))?;
        let mut analysis = Self { nodes, senders, point, clusters: Vec::new(), standby: Vec::new() };
        analysis.clusters = analysis.joined_sets().iter().flat_map(|set| analysis.clusters_of(set)).collect();
        Some(analysis)
    }

    /// Where rates or loads change: judges each of these links by itself, if it is no bottleneck at this equilibrium.
    pub fn with_standby(mut self, links: &[usize]) -> Self {
        for &link in links.iter().filter(|&&link| !self.point.links[link].is_bottleneck()) {
            self.clusters.extend(self.alone(link, Vec::new()));
        }
        self.clusters.sort_by_key(|cluster| cluster.links[0]);
        Self { standby: links.to_vec(), ..self }
    }

    /// The same network with other settings.
    fn with_links(&self, links: &[(String, LinkConfig)]) -> Option<Self> {
        Some(Self::new(links, self.senders.clone())?.with_standby(&self.standby))
    }

    pub fn links(&self) -> Vec<(String, LinkConfig)> {
        self.nodes.iter().map(|node| (node.name.clone(), node.config.clone())).collect()
    }

    /// By link.
    pub fn link_points(&self) -> &[LinkPoint] {
        &self.point.links
    }

    pub fn groups(&self) -> impl Iterator<Item = (&Senders, &GroupPoint)> {
        self.senders.iter().zip(&self.point.groups)
    }

    pub fn clusters(&self) -> &[Cluster] {
        &self.clusters
    }

    /// For a link with a law that could be judged: why it is in no cluster, if it is in none.
    pub fn why_unjudged(&self, link: usize) -> Option<String> {
        if matches!(self.nodes[link].law, NodeLaw::Opaque)
            || self.clusters.iter().any(|cluster| cluster.links.contains(&link))
        {
            return None;
        }
        let name = self.names(&[link]);
        let hindrance =
            self.joined_sets().iter().find(|set| set.contains(&link)).and_then(|set| self.hindrance(set));
        Some(match hindrance {
            Some(hindrance) => format!("the joint gains of {name} cannot be judged, because {hindrance}"),
            None => format!(
                "{name} is no bottleneck: the long flows load it to {:.0}%, so its law rests",
                100.0 * self.point.links[link].load
            ),
        })
    }

    /// As a message has them.
    pub fn names(&self, links: &[usize]) -> String {
        quoted(links.iter().map(|&link| self.nodes[link].name.as_str()))
    }
}

fn quoted<'a>(names: impl Iterator<Item = &'a str>) -> String {
    Vec::from_iter(names.map(|name| format!("`{}`", name.escape_debug()))).join(", ")
}

//! New gains for a network's links.

use super::JointAnalysis;
use super::cluster::{Cluster, Equation};
use super::optimal::{Goal, joint_gains};
use crate::algorithm::{AqmConfig, state_feedback};
use crate::design::Analysis;
use crate::design::roots::Characteristic;
use crate::{LinkConfig, SettingError};

/// Designed gains could grow by this factor.
const LEAST_GAIN_MARGIN: f64 = 2.0;
/// Each designs for √2 times fewer flows.
const MOST_RETREATS: i32 = 16;

impl JointAnalysis {
    /// The same laws with designed gains, if any are stable. A flow feels the gains of all its links, so each is
    /// designed for fewer flows than it has, until together they have a gain margin of two.
    pub fn redesigned(&self) -> Option<Self> {
        let mut links = self.links();
        for cluster in &self.clusters {
            let has_margin = |cluster: &Cluster| match &cluster.equation {
                Equation::Alone(analysis) => analysis.is_stable(),
                Equation::Together(coupled) => {
                    coupled.is_stable() && coupled.with_gain(LEAST_GAIN_MARGIN).is_stable()
                }
            };
            let attempt = |retreats: i32| {
                let mut trial = links.clone();
                for &link in &cluster.links {
                    trial[link].1 = designed_for_fewer(&trial[link].1, 2f64.sqrt().powi(-retreats))?;
                }
                let analysis = self.with_links(&trial)?;
                let mut same = analysis
                    .clusters
                    .iter()
                    .filter(|other| other.links.iter().any(|link| cluster.links.contains(link)));
                same.all(has_margin).then_some(trial)
            };
            links = (0..=MOST_RETREATS).find_map(attempt)?;
        }
        self.with_links(&links)
    }

    /// The laws of the links that ask for joint gains and have none, with those gains. A link that shares its flows with
    /// no other bottleneck gets none. An error's path starts with a link's name.
    pub fn with_joint_gains(&self) -> Result<Vec<(usize, AqmConfig)>, SettingError> {
        let asking = |link: usize| match &self.nodes[link].config.aqm {
            Some(AqmConfig::StateFeedback(law)) if law.joint == Some(true) && law.gains.is_none() => {
                Some(law)
            }
            _ => None,
        };
        let sets = Vec::from_iter(self.joined_sets().into_iter().filter(|set| set.len() > 1));
        // All the joint laws of a router run in step.
        let period = sets.iter().flatten().filter_map(|&link| asking(link)?.period).max();
        let mut laws = Vec::new();
        for members in &sets {
            let Some(&first) = members.iter().find(|&&link| asking(link).is_some()) else { continue };
            let refuse =
                |rule: String| SettingError::new("joint", rule).under("aqm").under(&self.nodes[first].name);
            let settings: Vec<_> =
                members.iter().map(|&link| asking(link)).collect::<Option<_>>().ok_or_else(|| {
                    refuse(format!(
                        "must be true, with `kind: state-feedback`, on all of {}, which share flows",
                        self.names(members)
                    ))
                })?;
            if let Some(hindrance) = self.hindrance(members) {
                return Err(refuse(format!("cannot be designed, because {hindrance}")));
            }
            let goal = Goal {
                decays: settings.iter().map(|law| law.decay.unwrap_or_default()).collect(),
                period_s: period.unwrap_or_default().seconds(),
                predictor: settings.iter().all(|law| law.predictor != Some(false)),
            };
            let rows = joint_gains(&self.plant_of(members), &goal).map_err(|rule| refuse(rule.to_owned()))?;
            for ((&link, law), row) in members.iter().zip(settings).zip(rows) {
                let names = members.iter().map(|&member| self.nodes[member].name.clone());
                let gains = Some(names.zip(row).collect());
                laws.push((
                    link,
                    AqmConfig::StateFeedback(state_feedback::Config { gains, period, ..law.clone() }),
                ));
            }
        }
        Ok(laws)
    }
}

fn designed_for_fewer(link: &LinkConfig, share: f64) -> Option<LinkConfig> {
    let mut link = link.clone();
    let flows = link.expect.as_mut()?.flows.as_mut()?;
    *flows = (share * f64::from(*flows)).round().max(1.0) as u32;
    link.aqm = Some(Analysis::of_link(&link)?.redesigned()?.aqm);
    Some(link)
}

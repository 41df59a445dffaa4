//! A scenario's links and long flows, as the fluid model takes them.

use narrows_aqm::SettingError;
use narrows_aqm::algorithm::AqmConfig;
use narrows_aqm::algorithm::state_feedback::check_joint_gains;
use narrows_aqm::design::joint::{JointAnalysis, Senders};

use super::{Direction, Group, Scenario, Spread, Traffic};

impl Scenario {
    /// All the forward links together, at the time after the warm-up with the fewest long TCP flows. `None` without
    /// such flows, or if a link sets a price.
    #[doc(hidden)]
    pub fn joint_analysis(&self) -> Option<JointAnalysis> {
        let mut links = self.links_with_own_delays();
        links.pop();
        if links.iter().any(|(_, link)| matches!(link.aqm, Some(AqmConfig::Price(_)))) {
            return None;
        }
        let forward = Vec::from_iter(self.flows.iter().filter(|group| group.sends(Direction::Forward)));
        let (time, _) = self.fewest_flows(&forward, Traffic::Bulk)?;
        let running = forward.iter().filter(|group| group.runs_at(time));
        let analysis =
            JointAnalysis::new(&links, running.filter_map(|group| self.senders_of(group)).collect())?;
        let has_steady_rates = links.iter().all(|(_, link)| !link.rate_changes());
        if has_steady_rates && forward.iter().all(|group| self.runs_throughout(group)) {
            return Some(analysis);
        }
        let modelled = self.modelled_links();
        let is_modelled = |&link: &usize| modelled.iter().any(|(name, _)| *name == links[link].0);
        Some(analysis.with_standby(&Vec::from_iter((0..links.len()).filter(is_modelled))))
    }

    fn runs_throughout(&self, group: &Group) -> bool {
        group.runs_at(self.warmup()) && group.stop.is_none_or(|stop| stop.low >= self.duration())
    }

    fn senders_of(&self, group: &Group) -> Option<Senders> {
        let count = f64::from(group.count?);
        let nominal_bytes = self.link.packet_bytes() as f64;
        let size_packets = self.frame_bytes(group) as f64 / nominal_bytes;
        let all_pps = |bytes_per_s: f64| count * size_packets * bytes_per_s / self.wire_bytes(group);
        let access_pps = group.access.map_or(f64::INFINITY, |rate| all_pps(rate.bytes_per_s()));
        let (flows, most_pps) = match group.traffic() {
            Traffic::Bulk => (count * size_packets, access_pps),
            Traffic::Constant(rate) => (f64::INFINITY, all_pps(rate.bytes_per_s()).min(access_pps)),
            _ => return None,
        };
        let name = group.name.clone().unwrap_or_default();
        Some(Senders { name, flows, rtt_s: harmonic_mean_s(group.rtt?), most_pps, path: self.path_of(group) })
    }

    /// Gives the links that ask for joint gains those, or `joint: false` if they have nothing to share.
    pub(super) fn complete_joint_gains(&mut self) -> Result<(), SettingError> {
        let is_asking = |aqm: &Option<AqmConfig>| matches!(aqm, Some(AqmConfig::StateFeedback(law)) if law.joint == Some(true) && law.gains.is_none());
        let has_asked = self.bottlenecks().iter().any(|(_, link)| is_asking(&link.aqm));
        let analysis = has_asked.then(|| self.joint_analysis()).flatten();
        let laws = analysis.map_or(Ok(Vec::new()), |analysis| analysis.with_joint_gains());
        let laws = laws.map_err(|error| error.under("links"))?;
        let links = self.links.as_mut().map_or(&mut [][..], |links| &mut links.0);
        laws.into_iter().for_each(|(position, law)| links[position].1.aqm = Some(law));
        for link in links.iter_mut().map(|(_, link)| link).chain([&mut self.link]).chain(&mut self.reverse) {
            if is_asking(&link.aqm)
                && let Some(AqmConfig::StateFeedback(law)) = &mut link.aqm
            {
                law.joint = Some(false);
            }
        }
        check_joint_gains(links).map_err(|error| error.under("links"))?;
        for (key, link) in [("link", Some(&self.link)), ("reverse", self.reverse.as_ref())] {
            let aqm = link.and_then(|link| link.aqm.as_ref());
            let has_gains = matches!(aqm, Some(AqmConfig::StateFeedback(law)) if law.gains.is_some());
            SettingError::unless(!has_gains, "gains", "are for several `links`")
                .map_err(|error| error.under("aqm").under(key))?;
        }
        Ok(())
    }
}

/// A flow's rate goes as 1/RTT, so this is the round trip that gives a group its rate.
fn harmonic_mean_s(rtt: Spread) -> f64 {
    let (low_s, high_s) = (rtt.low.seconds(), rtt.high.seconds());
    if low_s == high_s || low_s == 0.0 {
        low_s.midpoint(high_s)
    } else {
        (high_s - low_s) / (high_s / low_s).ln()
    }
}

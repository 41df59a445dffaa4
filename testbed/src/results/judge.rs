//! Whether a run can be trusted.

use std::ops::Range;

use narrows_aqm::algorithm::AqmConfig;
use narrows_formats::Statistics;

use super::link_history::LinkHistory;
use super::{FlowSample, Observation};
use crate::scenario::{Direction, Flow, Scenario};

/// Lateness matters from this share of the shortest round trip, or from a millisecond.
const LATENESS_SHARE_OF_RTT: f64 = 0.1;
/// TCP's shortest retransmission timeout.
const LONGEST_PAUSE_MS: f64 = 200.0;
/// A law's trouble matters from this share of the measured time.
const TROUBLED_SHARE_OF_TIME: f64 = 0.1;
/// Beside the probes, no more than this gets through from senders that an outage has left waiting on their timers.
const STRAGGLING_PACKETS: u64 = 100;
const FULL_UTILISATION: f64 = 0.9;
const RUNAWAY: f64 = 100.0;

/// Whether the run is valid, and the reasons for doubt, with those that make it invalid first.
pub(super) fn judge(scenario: &Scenario, flows: &[Flow], seen: &Observation) -> (bool, Vec<String>) {
    let mut court =
        Court { scenario, flows, seen, faults: seen.faults.clone(), cautions: seen.cautions.clone() };
    let forward = scenario.bottlenecks().into_iter().enumerate().map(|(position, (name, config))| {
        (Direction::Forward, position, name, config.aqm.as_ref(), seen.links.get(name).unwrap_or(&seen.link))
    });
    let reverse_aqm = scenario.reverse.as_ref().and_then(|link| link.aqm.as_ref());
    let links =
        Vec::from_iter(forward.chain([(Direction::Reverse, 0, "reverse", reverse_aqm, &seen.reverse)]));
    if seen.is_cut_short {
        return (false, court.faults);
    }
    let mut cut_off = Vec::new();
    for &(direction, position, port, aqm, link) in &links {
        let history = LinkHistory::new(&seen.series.link, port, scenario.warmup().seconds());
        court.hear_router(port, link);
        cut_off.extend(court.hear_outages(port, &history, link).then_some((direction, position)));
        court.hear_controller(port, &history, aqm, link);
    }
    for &(direction, position, port, _, link) in &links {
        // TCP needs both directions, and every link of its path.
        let is_cut_off = |&(way, other): &(Direction, usize)| {
            let mut paths = scenario.flows.iter().map(|group| scenario.path_of(group));
            way != direction
                || other == position
                || paths.any(|path| path.contains(&other) && path.contains(&position))
        };
        if !cut_off.iter().any(is_cut_off) {
            court.hear_traffic(direction, position, port, link);
        }
    }
    court.hear_transfers();
    court.hear_plants();
    court.cautions.extend(scenario.warnings());
    (court.faults.is_empty(), [court.faults, court.cautions].concat())
}

/// The share of its link that a law means to fill.
fn aim(aqm: Option<&AqmConfig>) -> f64 {
    let utilisation = match aqm {
        Some(AqmConfig::ERed(law)) => law.utilisation,
        Some(AqmConfig::Avq(law)) => law.utilisation,
        Some(AqmConfig::StateFeedback(law)) => law.utilisation,
        _ => None,
    };
    utilisation.map_or(1.0, |share| share.get())
}

struct Court<'a> {
    scenario: &'a Scenario,
    flows: &'a [Flow],
    seen: &'a Observation,
    faults: Vec<String>,
    cautions: Vec<String>,
}

impl Court<'_> {
    fn hear_router(&mut self, port: &str, link: &Statistics) {
        if link.unintended_loss > 0 {
            self.faults.push(format!(
                "unintended loss: {} packets on `{port}` were lost by the kernel or for want of frames; \
                 lower the rate, or leave the machine idle",
                link.unintended_loss
            ));
        }
        let shortest_rtt_ms =
            self.flows.iter().map(|flow| flow.rtt).min().unwrap_or_default().seconds() * 1e3;
        let tolerable_ms = (LATENESS_SHARE_OF_RTT * shortest_rtt_ms).max(1.0);
        // TCP stops sending in a long pause, so few packets show it.
        let was_paused = link.lateness_max_ms > LONGEST_PAUSE_MS;
        if was_paused || link.lateness_p99_ms > tolerable_ms {
            let reasons = if was_paused || link.lateness_p50_ms > tolerable_ms {
                &mut self.faults
            } else {
                &mut self.cautions
            };
            reasons.push(format!(
                "the router was late on `{port}`: by {:.2} ms at the median, {:.1} ms at the 99th percentile and \
                 {:.1} ms at most; leave the machine idle",
                link.lateness_p50_ms, link.lateness_p99_ms, link.lateness_max_ms
            ));
        }
    }

    /// Completion times leave out what never finished, and so would flatter an AQM that starves it.
    fn hear_transfers(&mut self) {
        let warmup_s = self.scenario.warmup().seconds();
        for (position, group) in self.scenario.flows.iter().enumerate() {
            let longest_ms = |finished: bool| {
                let transfers =
                    self.seen.series.transfers.iter().filter(|transfer| transfer.finished == finished);
                let members = transfers.filter(|transfer| {
                    self.flows.get(transfer.flow).is_some_and(|flow| flow.group == position)
                });
                members
                    .filter(|transfer| !finished || transfer.time_s >= warmup_s)
                    .map(|transfer| transfer.completion_ms)
                    .reduce(f64::max)
            };
            if let Some(age_ms) = longest_ms(false).filter(|&age_ms| Some(age_ms) > longest_ms(true)) {
                let name = group.name.as_deref().unwrap_or_default().escape_debug();
                self.cautions.push(format!("a transfer of `{name}` was unfinished after {age_ms:.0} ms, longer than any in its completion times"));
            }
        }
    }

    fn hear_plants(&mut self) {
        let has_run_away = |row: &&FlowSample| {
            row.state.zip(row.goal).is_some_and(|(state, goal)| state.abs() > RUNAWAY * goal.abs())
        };
        if let Some(row) = self.seen.series.flows.iter().find(has_run_away) {
            self.cautions.push(format!(
                "a plant diverged: at {:.0} s its state was over {RUNAWAY} times its goal",
                row.time_s
            ));
        }
    }

    /// Says whether they kept the flows from being measured at all.
    fn hear_outages(&mut self, port: &str, history: &LinkHistory, link: &Statistics) -> bool {
        let mut outages = history.outages();
        let was_cut_off = !outages.is_empty()
            && history.starved_s(1.0) == 0.0
            && link.sent <= self.seen.series.probes.len() as u64 + STRAGGLING_PACKETS;
        outages.retain(|outage| was_cut_off || outage.end > self.scenario.warmup().seconds());
        let length_s = |outage: &Range<f64>| outage.end - outage.start;
        let Some(longest) = outages.iter().max_by(|a, b| length_s(a).total_cmp(&length_s(b))) else {
            return false;
        };
        let which = match outages.len() {
            1 => "an outage".to_owned(),
            count => format!("{count} outages of a second or more; in the longest"),
        };
        let separator = if outages.len() == 1 { ":" } else { "," };
        let effect = if was_cut_off { "next to nothing was measured" } else { "the delays include the wait" };
        self.cautions.push(format!(
            "`{port}` had {which}{separator} it could send nothing from {:.1} s to {:.1} s, so {effect}",
            longest.start, longest.end
        ));
        was_cut_off
    }

    fn hear_controller(
        &mut self,
        port: &str,
        history: &LinkHistory,
        aqm: Option<&AqmConfig>,
        link: &Statistics,
    ) {
        let measured_s = self.scenario.duration().seconds() - self.scenario.warmup().seconds();
        let saturated = history.saturated_share();
        if saturated > TROUBLED_SHARE_OF_TIME {
            self.cautions.push(format!(
                "the controller on `{port}` was saturated for {:.0}% of the time: the traffic did not yield to a probability of 1",
                100.0 * saturated
            ));
        }
        let starved_s = history.starved_s(aim(aqm));
        if starved_s > TROUBLED_SHARE_OF_TIME * measured_s {
            self.cautions.push(format!(
                "the controller on `{port}` signalled heavily on an idle link for {starved_s:.0} s: it, and not congestion, \
                 held the senders back; check its gains, and that `guard` is on"
            ));
        }
        if let Some(guarded_s) =
            link.guarded_s.filter(|&seconds| seconds > TROUBLED_SHARE_OF_TIME * measured_s)
        {
            self.cautions.push(format!(
                "the controller on `{port}` went on signalling to an idle link, so the guard eased it for {guarded_s:.1} s; \
                 `guard: false` shows the law by itself"
            ));
        }
    }

    fn hear_traffic(&mut self, direction: Direction, position: usize, port: &str, link: &Statistics) {
        let warmup = self.scenario.warmup();
        let crosses: Vec<_> = self
            .scenario
            .flows
            .iter()
            .map(|group| self.scenario.path_of(group).contains(&position))
            .collect();
        let measured = || {
            self.flows
                .iter()
                .filter(|flow| flow.direction == direction && crosses[flow.group] && flow.stop > warmup)
        };
        let uses_ecn = |group: usize| crosses[group] && self.scenario.flows[group].ecn == Some(true);
        // The probes of those groups are ECN-capable too, as are any in flight when the warm-up ends.
        let probes = self.seen.series.probes.iter();
        let ecn_probes =
            probes.filter(|probe| uses_ecn(probe.group) && probe.time_s > warmup.seconds() - 1.0).count();
        if measured().any(|flow| uses_ecn(flow.group)) && link.ecn_capable <= ecn_probes as u64 {
            self.faults.push(format!(
                "ECN was asked for, but the flows sent no ECN-capable packets through `{port}`"
            ));
        }
        let utilisation = link.utilisation.unwrap_or(0.0);
        let was_congested =
            link.marked + link.dropped.aqm + link.dropped.overflow > 0 || utilisation >= FULL_UTILISATION;
        if !was_congested && (direction == Direction::Forward || measured().next().is_some()) {
            self.cautions.push(format!(
                "`{port}` never filled: utilisation was {:.1}%, with no marks or drops, so its AQM was not tested",
                100.0 * utilisation
            ));
        }
    }
}

//! One run: the router's side of it, and the sum of what the router and the hosts saw.

use std::time::Instant;

use narrows_router::{Router, Summary};

use super::LabError;
use super::chain;
use super::counting::LinkCounters;
use super::strain;
use super::timeline::{Surroundings, Timeline};
use super::traffic::{Findings, Hosts};
use crate::results::Observation;
use crate::scenario::{Flow, Scenario};

pub(super) struct Trial<'a> {
    pub scenario: &'a Scenario,
    pub flows: &'a [Flow],
    /// The router's ports to the left host and to the right one.
    pub ports: [&'a str; 2],
    pub counters: LinkCounters,
}

impl<'a> Trial<'a> {
    pub fn new(scenario: &'a Scenario, flows: &'a [Flow], ports: [&'a str; 2]) -> Self {
        Self { scenario, flows, ports, counters: LinkCounters::new(scenario, flows, ports) }
    }

    /// Directs the hosts from `epoch` on, and stops the router.
    pub fn run(
        &self,
        router: Router,
        epoch: Instant,
        hosts: &mut dyn Hosts,
        around: &Surroundings,
    ) -> Result<Observation, LabError> {
        let mut timeline = Timeline::new(self, &router, epoch);
        timeline.play(&router, hosts, around)?;
        let mut stopped = router.stop();
        stopped.failure.take().map_or(Ok(()), Err)?;
        timeline.take_samples(&around.samples);
        let Timeline { mut seen, saturated, .. } = timeline;
        let statistics = self.link_statistics(&mut stopped.summary);
        seen.faults.extend(
            saturated
                .and_then(|saturated| strain::verdict(self.scenario, self.flows, &statistics, saturated)),
        );
        seen.set_links(self.scenario, statistics);
        if !seen.is_cut_short {
            self.counters.judge_programs(self.scenario, self.flows, &mut seen);
        }
        Ok(seen)
    }

    /// Each forward link's, and then the reverse path's.
    fn link_statistics(&self, summary: &mut Summary) -> Vec<narrows_router::Statistics> {
        let mut statistics = match self.scenario.links {
            Some(_) => chain::statistics(self.scenario, summary),
            None => Vec::from_iter(summary.ports.remove(self.ports[1])),
        };
        statistics.extend(summary.ports.remove(self.ports[0]));
        for link in &mut statistics {
            link.unintended_loss += link.bypassed.take().map_or(0, |bypassed| bypassed.total());
        }
        statistics
    }

    /// Adds what one host, or both, had to tell.
    pub fn add_findings(&self, seen: &mut Observation, findings: Findings) {
        seen.series.probes.extend(findings.probes);
        seen.series.forget_unsettled_probes(self.scenario.duration().seconds());
        seen.series.transfers.extend(findings.transfers);
        seen.least_rtt_ms.resize(self.flows.len(), None);
        for (index, rtt_ms) in findings.least_rtts_ms {
            seen.least_rtt_ms.get_mut(index).into_iter().for_each(|slot| *slot = Some(rtt_ms));
        }
        for (result, output) in findings.programs {
            seen.programs.push((output.flow, result));
            seen.series.outputs.push(output);
        }
        // A host's trouble is the cause of what the router then saw.
        seen.faults.splice(0..0, findings.faults);
        seen.cautions.extend(findings.cautions);
    }
}

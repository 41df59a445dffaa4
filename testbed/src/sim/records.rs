//! A run's time series. Each has a bounded length, so that memory does not grow with the duration.

use std::time::Duration;

use narrows_aqm::{Instant, Rng};
use narrows_formats::statistics::spreadsheet_text;

use super::clock::seconds;
use super::host::Host;
use crate::results::{FlowSample, FlowTotals, Observation, Probe, Transfer};
use crate::scenario::{Flow, Scenario, SmallWindow, Stack, Traffic};

const MOST_LINK_SAMPLES: u32 = 4000;
const MOST_FLOW_ROWS: usize = 20_000;
const FLOW_SAMPLES: std::ops::RangeInclusive<usize> = 20..=2000;
const SHORTEST_FLOW_INTERVAL: Duration = Duration::from_millis(250);
const MOST_PROBES: u32 = 4000;
const MOST_TRANSFERS: usize = 100_000;

pub(super) struct Records<'a> {
    scenario: &'a Scenario,
    flows: &'a [Flow],
    pub seen: Observation,
    /// The time of the last flow sample, and each flow's payload then.
    sampled: (Instant, Vec<u64>),
    /// Chooses which to keep. A fixed stride could miss every transfer of flows that take turns.
    rng: Rng,
    /// One in this many is kept.
    transfer_stride: usize,
}

impl<'a> Records<'a> {
    pub fn new(scenario: &'a Scenario, flows: &'a [Flow]) -> Self {
        let sampled = (Instant::ZERO, vec![0; flows.len()]);
        Self { scenario, flows, seen: Observation::default(), sampled, rng: Rng::new(1), transfer_stride: 1 }
    }

    /// A whole number of a link's periods.
    pub fn link_interval(&self, period: Duration) -> Duration {
        period * (self.duration() / MOST_LINK_SAMPLES).div_duration_f64(period).ceil().max(1.0) as u32
    }

    pub fn flow_interval(&self) -> Duration {
        let samples =
            (MOST_FLOW_ROWS / self.flows.len().max(1)).clamp(*FLOW_SAMPLES.start(), *FLOW_SAMPLES.end());
        SHORTEST_FLOW_INTERVAL.max(self.duration() / samples as u32)
    }

    pub fn probe_interval(&self) -> Option<Duration> {
        Some(self.scenario.probe_interval()?.max(self.duration() / MOST_PROBES))
    }

    fn duration(&self) -> Duration {
        self.scenario.duration().duration()
    }

    pub fn sample_flows<'h>(&mut self, now: Instant, hosts: impl Iterator<Item = &'h Host>) {
        let (since, before) = &mut self.sampled;
        let (from, to) = (since.since(Instant::ZERO), now.since(Instant::ZERO));
        for (index, ((flow, host), before)) in self.flows.iter().zip(hosts).zip(before).enumerate() {
            let bytes = host.received_bytes - std::mem::replace(before, host.received_bytes);
            if flow.start.duration() < to && flow.stop.duration() > from && from < to {
                let sender = host
                    .connection()
                    .filter(|_| flow.traffic == Traffic::Bulk)
                    .map(|(_, open)| open.sender_state());
                self.seen.series.flows.push(
                    FlowSample {
                        time_s: seconds(now),
                        flow: index,
                        name: spreadsheet_text(
                            self.scenario.flows[flow.group].name.as_deref().unwrap_or_default(),
                        ),
                        goodput_mbit_s: bytes as f64 * 8e3 / (to - from).as_nanos() as f64,
                        window_packets: sender.as_ref().map(|sender| sender.window_packets),
                        rtt_ms: sender
                            .and_then(|sender| sender.smoothed_rtt_s)
                            .map(|rtt_s| (rtt_s * 1e6).round() / 1e3),
                        ..FlowSample::default()
                    }
                    .with_plant(host.plant()),
                );
            }
        }
        *since = now;
    }

    /// Returns the probe's number and its group. The groups take turns.
    pub fn begin_probe(&mut self, now: Instant) -> (u64, usize) {
        let probes = &mut self.seen.series.probes;
        let group = probes.len() % self.scenario.flows.len();
        probes.push(Probe { time_s: seconds(now), group, rtt_ms: None });
        (probes.len() as u64 - 1, group)
    }

    pub fn end_probe(&mut self, now: Instant, number: u64) {
        let probe = &mut self.seen.series.probes[number as usize];
        // Of duplicates, the first counts.
        probe.rtt_ms.get_or_insert(((seconds(now) - probe.time_s) * 1e9).round() / 1e6);
    }

    pub fn end_transfer(&mut self, flow: usize, began: Instant, now: Instant, finished: bool) {
        let transfers = &mut self.seen.series.transfers;
        if finished && transfers.len() >= MOST_TRANSFERS {
            transfers.retain(|transfer| !transfer.finished || self.rng.next_unit() < 0.5);
            self.transfer_stride *= 2;
        }
        if !finished || self.rng.next_unit() * (self.transfer_stride as f64) < 1.0 {
            let completion_ms = now.nanos_since(began) as f64 / 1e6;
            transfers.push(Transfer { time_s: seconds(began), flow, finished, completion_ms });
        }
    }

    /// Warns where a group's stack is unlikely to be the one that was meant.
    pub fn warn_of_stacks(&mut self, totals: &[FlowTotals]) {
        let groups = &self.scenario.flows;
        if groups
            .iter()
            .any(|group| group.small_window == Some(SmallWindow::Ns2) && group.stack() == Some(Stack::Linux))
        {
            self.seen
                .cautions
                .push("`small_window: ns2` does nothing on Linux's stack; add `stack: ns2`".to_owned());
        }
        let mut timed_out = self.flows.iter().zip(totals).filter(|(_, totals)| totals.repairs.timeouts > 0);
        if timed_out
            .any(|(flow, _)| flow.traffic != Traffic::Bulk && groups[flow.group].stack() == Some(Stack::Ns2))
        {
            let warning = "short transfers had timeouts on ns-2's stack, where a lost SYN costs 3 s and not 1; \
                           to predict real hosts, add `stack: linux`";
            self.seen.cautions.push(warning.to_owned());
        }
    }

    pub fn finish(mut self) -> Observation {
        self.seen.series.forget_unsettled_probes(self.scenario.duration().seconds());
        if self.transfer_stride > 1 {
            let stride = self.transfer_stride;
            self.seen.cautions.push(format!(
                "there were so many short transfers that only one in {stride} is recorded and counted"
            ));
        }
        self.seen
    }
}

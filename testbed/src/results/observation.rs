//! What an engine saw in one run, before it is summed up or judged.

use std::collections::BTreeMap;

use narrows_formats::{Sample, Statistics};
use serde::{Deserialize, Serialize};

use super::{FlowTotals, Host, PhaseTotals, ProgramOutput, ProgramResult};
use crate::scenario::{RunningPlant, Scenario};

/// Everything that one run gave.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Observation {
    /// What it ran on.
    pub host: Host,
    /// The bottleneck, or the first of several, after the warm-up.
    pub link: Statistics,
    /// Each of the scenario's `links`, if it has them.
    pub links: BTreeMap<String, Statistics>,
    /// The reverse path.
    pub reverse: Statistics,
    /// For each flow, the payload received in order after the warm-up.
    pub received_bytes: Vec<u64>,
    /// For each flow, the least round trip that its TCP measured.
    pub least_rtt_ms: Vec<Option<f64>>,
    /// The whole run over time.
    pub series: Series,
    /// Why the run is not what the scenario asked for.
    pub faults: Vec<String>,
    /// What else a reader should know.
    pub cautions: Vec<String>,
    /// For each flow, after the warm-up. An engine from outside the crate has none.
    pub(crate) totals: Option<Vec<FlowTotals>>,
    /// For each of the scenario's phases.
    pub(crate) phases: Vec<PhaseTotals>,
    /// Each with its flow's index.
    pub(crate) programs: Vec<(usize, ProgramResult)>,
    pub(crate) is_cut_short: bool,
    pub(crate) is_simulated: bool,
    /// Linux counts them from 6.7.
    pub(crate) lacks_timeouts: bool,
}

impl Observation {
    /// Takes each flow's totals at the end of the warm-up, and at the end of the run.
    pub(crate) fn set_flows(&mut self, at_warmup: &[FlowTotals], at_end: &[FlowTotals]) {
        let totals = Vec::from_iter(at_end.iter().zip(at_warmup).map(|(end, start)| end.since(start)));
        self.received_bytes = totals.iter().map(|flow| flow.received_bytes).collect();
        self.totals = Some(totals);
    }

    /// Takes the statistics of each forward link, and then of the reverse path.
    pub(crate) fn set_links(&mut self, scenario: &Scenario, mut statistics: Vec<Statistics>) {
        self.reverse = statistics.pop().unwrap_or_default();
        self.link = statistics.first().cloned().unwrap_or_default();
        let names = scenario.links.iter().flat_map(|links| &links.0).map(|(name, _)| name.clone());
        self.links = names.zip(statistics).collect();
    }
}

/// A run's time series, warm-up included. Each is a CSV file.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Series {
    /// The links, once a period. Their ports are `link`, or the names in `links`, and `reverse`.
    pub link: Vec<Sample>,
    /// The flows that are running, a few times a second.
    pub flows: Vec<FlowSample>,
    /// The latency probe.
    pub probes: Vec<Probe>,
    /// The short transfers.
    pub transfers: Vec<Transfer>,
    /// The distribution of the bottleneck's queueing delay after the warm-up.
    pub delays: Vec<DelayPercentile>,
    /// What the user's programs wrote. Each of these is a text file.
    pub outputs: Vec<ProgramOutput>,
}

impl Series {
    /// A probe that may still have been on its way at `end_s` is not a lost one. An answer after that did not cross the router.
    pub(crate) fn forget_unsettled_probes(&mut self, end_s: f64) {
        let longest_s = self.probes.iter().filter_map(|probe| probe.rtt_ms).fold(100.0, f64::max) / 1e3;
        self.probes.retain(|probe| match probe.rtt_ms {
            Some(rtt_ms) => probe.time_s + rtt_ms / 1e3 <= end_s,
            None => probe.time_s < end_s - 2.0 * longest_s,
        });
    }
}

/// One flow over one interval.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FlowSample {
    /// The interval's end.
    pub time_s: f64,
    /// The flow's position in the run's `flows`.
    pub flow: usize,
    /// Its group's name.
    pub name: String,
    /// Payload received in order.
    pub goodput_mbit_s: f64,
    /// A long TCP flow's congestion window.
    pub window_packets: Option<u32>,
    /// Its smoothed round trip.
    pub rtt_ms: Option<f64>,
    /// A plant's sampling rate.
    pub rate_pps: Option<f64>,
    /// Its state.
    pub state: Option<f64>,
    /// Where its reference would have that settle.
    pub goal: Option<f64>,
}

impl FlowSample {
    /// Adds a plant's figures, if the flow is one.
    pub(crate) fn with_plant(self, plant: Option<&RunningPlant>) -> Self {
        let Some(plant) = plant else { return self };
        let (state, goal) = (plant.state_at(self.time_s), plant.goal_at(self.time_s));
        Self { rate_pps: Some(plant.rate_pps), state: Some(state), goal: Some(goal), ..self }
    }
}

/// One echo along a group's path.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Probe {
    /// When it was sent.
    pub time_s: f64,
    /// The group's position in the scenario.
    pub group: usize,
    /// `None` if it was lost.
    pub rtt_ms: Option<f64>,
}

/// One short transfer.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Transfer {
    /// When it began to connect.
    pub time_s: f64,
    /// The flow's position in the run's `flows`.
    pub flow: usize,
    /// False if its flow stopped first.
    pub finished: bool,
    /// From then until its last byte was received, or its flow stopped.
    pub completion_ms: f64,
}

/// One point of a distribution.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DelayPercentile {
    /// From 0 to 100.
    pub percentile: f64,
    /// The delay that this share of the packets did not exceed.
    pub delay_ms: f64,
}

//! What runs gave: `summary.json`, and the time series beside it.

mod assess;
mod estimate;
mod folder;
mod judge;
mod label;
mod observation;

use narrows_router::Statistics;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub use estimate::{CaseSummary, Estimate};
pub use folder::{Folder, FolderError, write_atomically};
pub use label::labels;
pub use observation::{DelayPercentile, FlowSample, Observation, Probe, Series, Transfer};

use crate::scenario::{Direction, Plan};

/// The version of the layout that this release writes.
const FORMAT: u32 = 1;

/// The contents of `summary.json`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Results {
    /// The version of this layout.
    pub format: u32,
    /// What made the runs, such as `lab`.
    pub engine: String,
    /// The scenario's name.
    pub name: String,
    /// Its title.
    pub title: Option<String>,
    /// Its file's text.
    pub source: String,
    /// See [`Plan::fingerprint`].
    pub fingerprint: String,
    /// How many runs there will be when the sweep is done.
    pub planned_runs: usize,
    /// The runs that have finished, in order.
    pub runs: Vec<Run>,
    /// Each case, over its runs.
    pub cases: Vec<CaseSummary>,
}

impl Results {
    /// A sweep that has yet to begin.
    pub fn new(plan: &Plan, engine: &str) -> Self {
        Self {
            format: FORMAT,
            engine: engine.to_owned(),
            name: plan.name.clone(),
            title: plan.cases.first().and_then(|case| case.scenario.title.clone()),
            source: plan.source.clone(),
            fingerprint: plan.fingerprint(),
            planned_runs: plan.runs().len(),
            ..Self::default()
        }
    }

    /// Adds the next run.
    pub fn push(&mut self, run: Run) {
        let settings = run.settings.clone();
        self.runs.push(run);
        let summary = CaseSummary::of(&self.runs_with(&settings));
        match self.cases.iter_mut().find(|case| case.settings == settings) {
            Some(case) => *case = summary,
            None => self.cases.push(summary),
        }
    }

    /// The runs of one case.
    pub fn runs_with(&self, settings: &Map<String, Value>) -> Vec<&Run> {
        self.runs.iter().filter(|run| run.settings == *settings).collect()
    }
}

/// One run. Its figures leave out the warm-up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Run {
    /// Counts from 1, and begins the names of the run's CSV files.
    pub number: usize,
    /// The varied keys, with their values.
    pub settings: Map<String, Value>,
    /// The seed.
    pub seed: u64,
    /// False if the run is not what the scenario asked for.
    pub valid: bool,
    /// Why not, and what else a reader should know.
    pub warnings: Vec<String>,
    /// The length of the run.
    pub duration_s: f64,
    /// The part of it that is left out.
    pub warmup_s: f64,
    /// Payload that the forward flows delivered.
    pub goodput_mbit_s: f64,
    /// Jain's index of the goodputs of the long forward TCP flows, if there are several.
    pub jain_index: Option<f64>,
    /// The bottleneck.
    pub link: Statistics,
    /// The way back.
    pub reverse: Statistics,
    /// Each entry of the scenario's `flows`.
    pub groups: Vec<GroupResult>,
    /// Each flow.
    pub flows: Vec<FlowResult>,
    /// The scenario, with every default filled in.
    pub scenario: Value,
    /// What it ran on.
    pub host: Host,
}

/// What a run ran on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Host {
    /// The version of narrows.
    pub narrows: String,
    /// The kernel's release.
    pub kernel: Option<String>,
    /// The version of iperf3.
    pub iperf3: Option<String>,
    /// `xdp` or `packet`.
    pub driver: Option<String>,
    /// `native` or `generic`.
    pub xdp_mode: Option<String>,
    /// Whether the ports had zero-copy.
    pub zero_copy: bool,
    /// Whether it ran in a user namespace, for want of privileges.
    pub rootless: bool,
}

/// One flow.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FlowResult {
    /// Its group's position.
    pub group: usize,
    /// `tcp`, `udp` or `transfers`.
    pub kind: String,
    /// Which way its data went.
    pub direction: Direction,
    /// The round trip that it drew.
    pub rtt_ms: f64,
    /// The least that its TCP measured.
    pub rtt_min_ms: Option<f64>,
    /// When it started.
    pub start_s: f64,
    /// When it stopped.
    pub stop_s: f64,
    /// Payload received in order.
    pub received_bytes: u64,
    /// That, over the measured time in which it ran; `None` if there was none.
    pub goodput_mbit_s: Option<f64>,
}

/// One group of flows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct GroupResult {
    /// Its name.
    pub name: String,
    /// The payload that its flows delivered, over all the measured time.
    pub goodput_mbit_s: f64,
    /// The round trips of the probes along its path.
    pub probe: Option<Times>,
    /// The share of those probes that were lost.
    pub probe_loss_rate: Option<f64>,
    /// The completion times of its short transfers.
    pub transfers: Option<Times>,
}

/// A set of times.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Times {
    /// How many.
    pub count: usize,
    /// The least.
    pub min_ms: f64,
    /// The mean.
    pub mean_ms: f64,
    /// The median.
    pub p50_ms: f64,
    /// The 99th percentile.
    pub p99_ms: f64,
}

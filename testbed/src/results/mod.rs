//! What runs gave: `summary.json`, and the time series beside it.

mod assess;
mod counts;
mod estimate;
mod folder;
mod groups;
mod judge;
mod label;
mod link_history;
mod merged;
mod metric;
mod observation;
mod oscillation;
mod phase_log;
mod programs;
pub(crate) mod shard;

use std::collections::{BTreeMap, HashMap};

use narrows_formats::{PhaseStatistics, Statistics};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub use counts::Counts;
pub(crate) use counts::{FlowTotals, Repairs};
pub use estimate::{CaseSummary, Estimate};
pub use folder::{Folder, FolderError, write_atomically};
pub use label::labels;
pub use merged::Merged;
#[doc(hidden)]
pub use metric::Metric;
pub use observation::{DelayPercentile, FlowSample, Observation, Probe, Series, Transfer};
pub use oscillation::Stability;
pub(crate) use phase_log::{PhaseLog, PhaseTotals, Reading};

pub use programs::{ProgramOutput, ProgramResult};

use crate::scenario::{Direction, Plan, Stack};
use shard::Shard;

/// The version of the layout that this release writes.
pub(crate) const FORMAT: u32 = 1;
pub(crate) const SIMULATOR: &str = "sim";

/// The contents of `summary.json`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Results {
    /// The version of this layout.
    pub format: u32,
    /// What made the runs, `lab`, `sim` or `shell`.
    pub engine: String,
    /// The scenario's name.
    pub name: String,
    /// Its title.
    pub title: Option<String>,
    /// Its file's text.
    pub source: String,
    /// It begins with the [`Plan::fingerprint`].
    pub fingerprint: String,
    /// How many runs there will be when the sweep is done.
    pub planned_runs: usize,
    /// The slice of those that belongs here, if not all do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shard: Option<Shard>,
    /// The runs that have finished, in order.
    pub runs: Vec<Run>,
    /// Each case, over its runs.
    pub cases: Vec<CaseSummary>,
}

impl Results {
    /// A sweep that has yet to begin.
    pub fn new(plan: &Plan, engine: &str) -> Self {
        // Runs from before the simulator had Linux's stack must not be resumed or merged with runs on it.
        let mut groups = plan.cases.iter().flat_map(|case| &case.scenario.flows);
        let models_linux = engine == SIMULATOR && groups.any(|group| group.stack() == Some(Stack::Linux));
        Self {
            format: FORMAT,
            engine: engine.to_owned(),
            name: plan.name.clone(),
            title: plan.cases.first().and_then(|case| case.scenario.title.clone()),
            source: plan.source.clone(),
            fingerprint: plan.fingerprint() + if models_linux { "-linux" } else { "" },
            planned_runs: plan.runs().len(),
            ..Self::default()
        }
    }

    /// Adds runs, each in its place, and sums the cases up again.
    pub fn extend(&mut self, runs: impl IntoIterator<Item = Run>) {
        let runs = Vec::from_iter(runs);
        self.runs.retain(|old| !old.cut_short || runs.iter().all(|new| new.number != old.number));
        self.runs.extend(runs);
        self.runs.sort_by_key(|run| run.number);
        let (mut places, mut cases) = (HashMap::new(), Vec::<Vec<&Run>>::new());
        for run in &self.runs {
            let place = *places.entry(&run.settings).or_insert(cases.len());
            cases.resize_with(cases.len().max(place + 1), Vec::new);
            cases[place].push(run);
        }
        self.cases = cases.iter().map(|runs| CaseSummary::of(runs)).collect();
    }

    /// Whether it has every run of its shard.
    pub fn is_complete(&self) -> bool {
        self.runs.iter().filter(|run| !run.cut_short).count()
            >= (1..=self.planned_runs)
                .filter(|&number| self.shard.is_none_or(|shard| shard.has(number)))
                .count()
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
    /// Whether a host was lost on the way. A sweep that is resumed makes such a run again.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cut_short: bool,
    /// Why not, and what else a reader should know.
    pub warnings: Vec<String>,
    /// The length of the run.
    pub duration_s: f64,
    /// The part of it that is left out.
    pub warmup_s: f64,
    /// Payload that the forward flows delivered. A shell does not know its flows: then this is NaN, and not in the JSON.
    #[serde(default = "unknown", skip_serializing_if = "is_unknown")]
    pub goodput_mbit_s: f64,
    /// Jain's index of the goodputs of the long forward TCP flows, if there are several.
    pub jain_index: Option<f64>,
    /// The bottleneck, or the first of several.
    pub link: Statistics,
    /// Each of the scenario's `links`, if it has them.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub links: BTreeMap<String, Statistics>,
    /// The reverse path.
    pub reverse: Statistics,
    /// For each forward link whose loop the fluid model can judge: its verdict, and what happened.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub stability: BTreeMap<String, Stability>,
    /// Each entry of the scenario's `flows`.
    pub groups: Vec<GroupResult>,
    /// Each flow.
    pub flows: Vec<FlowResult>,
    /// Each of the scenario's `phases` that has any time after the warm-up.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub phases: Vec<PhaseResult>,
    /// The scenario, with every default filled in.
    pub scenario: Value,
    /// What it ran on.
    pub host: Host,
}

fn unknown() -> f64 {
    f64::NAN
}

fn is_unknown(figure: &f64) -> bool {
    figure.is_nan()
}

impl Run {
    /// What the time series call the forward links, in the scenario's order.
    pub fn link_names(&self) -> Vec<&str> {
        let named = self.scenario["links"].as_object().filter(|links| !links.is_empty());
        named.map_or_else(|| vec!["link"], |links| links.keys().map(String::as_str).collect())
    }

    /// Every link's statistics under its name, with `reverse` last.
    pub fn named_links(&self) -> impl Iterator<Item = (&str, &Statistics)> {
        let forward =
            self.link_names().into_iter().map(|name| (name, self.links.get(name).unwrap_or(&self.link)));
        forward.chain([("reverse", &self.reverse)])
    }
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
    /// Whether the hosts sent and received merged packets.
    pub offloads: bool,
    /// With `--hosts`: the machine of the `senders`, and that of the `receivers`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub machines: BTreeMap<String, Machine>,
}

/// Another machine that took part in a run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Machine {
    /// How SSH reached it.
    pub ssh: String,
    /// What it calls itself.
    pub hostname: String,
    /// Its kernel's release.
    pub kernel: String,
    /// Its version of narrows.
    pub narrows: String,
    /// Its version of iperf3.
    pub iperf3: String,
    /// Its interface toward the router.
    pub interface: String,
    /// The router's port toward it.
    pub port: String,
}

/// One flow.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FlowResult {
    /// Its group's position.
    pub group: usize,
    /// `tcp`, `udp`, `transfers`, `plant` or `command`.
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
    /// For a plant: the median distance of its state from where its reference would have it settle.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tracking_error: Option<f64>,
    /// For a command: its client, and its server if it has one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub programs: Vec<ProgramResult>,
    /// Its drops, marks, retransmissions and timeouts.
    #[serde(flatten)]
    pub counts: Counts,
}

/// One group of flows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct GroupResult {
    /// Its name.
    pub name: String,
    /// For TCP: `linux` or `ns2` in the simulator, and `kernel` in the lab.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stack: Option<String>,
    /// The payload that its flows delivered, over all the measured time.
    pub goodput_mbit_s: f64,
    /// The goodput of one of its flows while that runs, divided by the same for the first group (RFC 7928, section 6.3).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub goodput_ratio: Option<f64>,
    /// Its drops, marks, retransmissions and timeouts.
    #[serde(flatten)]
    pub counts: Counts,
    /// The round trips of the probes along its path.
    pub probe: Option<Times>,
    /// The share of those probes that were lost.
    pub probe_loss_rate: Option<f64>,
    /// The completion times of its short transfers.
    pub transfers: Option<Times>,
}

/// One phase of a run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PhaseResult {
    /// Its name.
    pub name: String,
    /// The time that it covers.
    pub duration_s: f64,
    /// Payload that the forward flows delivered.
    pub goodput_mbit_s: f64,
    /// The bottleneck, or the first of several.
    pub link: PhaseStatistics,
    /// Each of the scenario's `links`, if it has them.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub links: BTreeMap<String, PhaseStatistics>,
    /// The reverse path, if the scenario has a `reverse`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reverse: Option<PhaseStatistics>,
    /// Each entry of the scenario's `flows`. Probes and transfers count in the phase in which they began.
    pub groups: Vec<GroupResult>,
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

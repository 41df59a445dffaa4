//! What `narrows bench --json` prints.
#![allow(missing_docs, reason = "each field's name has its unit, and docs/guides/bench.md its method")]

use narrows_formats::statistics::percentile;
use serde::Serialize;

use super::{Forwarder, Settings, Trial};

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub format: u32,
    pub trial_s: f64,
    pub throughput: Vec<Throughput>,
    pub shaper: Vec<Shaper>,
    pub delay: Vec<Delay>,
    pub tcp: Vec<Tcp>,
    pub vhost_user: Vec<VhostUser>,
    pub missing: Vec<Missing>,
    /// What else could not be measured, each with the reason.
    pub skipped: Vec<String>,
}

impl Report {
    pub(super) fn new(settings: &Settings) -> Self {
        let (throughput, shaper, delay, tcp, vhost_user, missing, skipped) = Default::default();
        Self {
            format: 1,
            trial_s: settings.trial.as_secs_f64(),
            throughput,
            shaper,
            delay,
            tcp,
            vhost_user,
            missing,
            skipped,
        }
    }
}

/// What could go no faster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Limit {
    Generator,
    Forwarder,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Throughput {
    pub forwarder: Forwarder,
    pub frame_bytes: usize,
    pub lossless_pps: f64,
    pub lossless_mbit_s: f64,
    pub generator_pps: f64,
    pub limited_by: Limit,
    /// At half the lossless rate.
    pub latency: Option<Latency>,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Shaper {
    pub forwarder: Forwarder,
    pub setting_mbit_s: f64,
    pub measured_mbit_s: Option<f64>,
    /// Why there is no measurement.
    pub limited_by: Option<Limit>,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Delay {
    pub setting_ms: f64,
    /// The one-way time, less the setting.
    pub excess: Option<Latency>,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Tcp {
    pub forwarder: Forwarder,
    pub goodput_mbit_s: f64,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct VhostUser {
    pub forwarder: Forwarder,
    pub frame_bytes: usize,
    /// In both directions together.
    pub pps: f64,
}

/// A peer that could not be run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Missing {
    pub forwarder: Forwarder,
    pub reason: String,
}

/// One-way times.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Latency {
    pub probes: usize,
    pub p50_us: f64,
    pub p90_us: f64,
    pub p99_us: f64,
    pub max_us: f64,
}

impl Latency {
    pub(super) fn of(trial: &Trial, less_s: f64) -> Option<Self> {
        let mut times_us =
            Vec::from_iter(trial.probes.iter().map(|(_, left_s, came_s)| (came_s - left_s - less_s) * 1e6));
        let [p50_us, p90_us, p99_us, max_us] =
            [50, 90, 99, 100].map(|percent| percentile(&mut times_us, percent));
        Some(Self {
            probes: times_us.len(),
            p50_us: p50_us?,
            p90_us: p90_us?,
            p99_us: p99_us?,
            max_us: max_us?,
        })
    }
}

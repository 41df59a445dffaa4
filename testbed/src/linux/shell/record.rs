//! A shell's results, in the form that the lab's have.

use std::collections::BTreeMap;
use std::sync::mpsc::Receiver;
use std::time::SystemTime;

use narrows_formats::{Sample, Summary, yaml};

use super::Shell;
use super::links::DIRECTIONS;
use crate::results::{DelayPercentile, FORMAT, Host, Results, Run, Series};

/// A shell may stay open for days. Past this many samples of a link, each two become one.
const MOST_SAMPLES: usize = 1 << 16;

pub(super) struct Recorder {
    inbox: Receiver<Sample>,
    host: Host,
    tracks: BTreeMap<String, Track>,
}

/// One link's samples.
#[derive(Default)]
struct Track {
    samples: Vec<Sample>,
    halvings: u32,
    /// How many more periods the last sample is to take in.
    room: u64,
}

impl Track {
    fn add(&mut self, sample: Sample) {
        let start_s = self.samples.iter().rev().nth(1).map_or(0.0, |earlier| earlier.time_s);
        if let Some(last) = self.samples.last_mut().filter(|_| self.room > 0) {
            *last = merged(start_s, last, sample);
            self.room -= 1;
            return;
        }
        if self.samples.len() >= MOST_SAMPLES {
            let mut start_s = 0.0;
            let merge_pair = |pair: &[Sample]| {
                merged(std::mem::replace(&mut start_s, pair[1].time_s), &pair[0], pair[1].clone())
            };
            self.samples = self.samples.chunks_exact(2).map(merge_pair).collect();
            self.halvings += 1;
        }
        self.samples.push(sample);
        self.room = (1 << self.halvings) - 1;
    }
}

/// One sample for the time of two, of which the first began at `start_s`.
fn merged(start_s: f64, first: &Sample, mut second: Sample) -> Sample {
    let first_share = ((first.time_s - start_s) / (second.time_s - start_s).max(1e-9)).clamp(0.0, 1.0);
    let mean = |first: f64, second: f64| first_share * first + (1.0 - first_share) * second;
    let delay_sum_ms = |sample: &Sample| sample.delay_mean_ms.unwrap_or_default() * sample.sent as f64;
    let sent = first.sent + second.sent;
    second.delay_mean_ms = (sent > 0).then(|| (delay_sum_ms(first) + delay_sum_ms(&second)) / sent as f64);
    second.rate_mbit_s = first.rate_mbit_s.zip(second.rate_mbit_s).map(|(first, second)| mean(first, second));
    second.arrival_mbit_s = mean(first.arrival_mbit_s, second.arrival_mbit_s);
    second.departure_mbit_s = mean(first.departure_mbit_s, second.departure_mbit_s);
    second.sent = sent;
    second.arrived += first.arrived;
    second.marked += first.marked;
    second.dropped_aqm += first.dropped_aqm;
    second.dropped_overflow += first.dropped_overflow;
    second.dropped_loss += first.dropped_loss;
    second.unintended_loss += first.unintended_loss;
    second.duplicated += first.duplicated;
    second.corrupted += first.corrupted;
    second
}

impl Recorder {
    pub fn new(inbox: Receiver<Sample>, host: Host) -> Self {
        Self { inbox, host, tracks: BTreeMap::new() }
    }

    pub fn collect(&mut self) {
        for sample in self.inbox.try_iter() {
            self.tracks.entry(sample.port.clone()).or_default().add(sample);
        }
    }

    pub fn finish(
        mut self,
        shell: &Shell,
        status: u8,
        summary: &Summary,
        faults: &[String],
        cautions: &[String],
    ) -> (Run, Series) {
        self.collect();
        let link = self.tracks.into_values().flat_map(|track| track.samples).collect();
        let mut series = Series { link, ..Series::default() };
        series.link.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
        let mut links = summary.ports.clone();
        let percentiles =
            links.get(DIRECTIONS[0]).map(|down| down.delay_percentiles_ms.clone()).unwrap_or_default();
        let point = |(delay_ms, index): (f64, u8)| DelayPercentile { percentile: index.into(), delay_ms };
        series.delays = percentiles.into_iter().zip(0..).map(point).collect();
        links.values_mut().for_each(|link| link.delay_percentiles_ms.clear());

        let [link, reverse] = DIRECTIONS.map(|direction| links.get(direction).cloned().unwrap_or_default());
        let failure = (status != 0).then(|| format!("the command ended with status {status}"));
        let config = shell.config.effective().unwrap_or_else(|_| shell.config.clone());
        let run = Run {
            number: 1,
            seed: config.seed.unwrap_or_default(),
            valid: faults.is_empty(),
            warnings: faults.iter().chain(cautions).cloned().chain(failure).collect(),
            duration_s: link.duration_s,
            goodput_mbit_s: f64::NAN,
            scenario: serde_json::json!({ "command": shell.words(), "links": yaml::to_json(&config.ports) }),
            host: self.host,
            link,
            links,
            reverse,
            ..Run::default()
        };
        (run, series)
    }
}

impl Shell {
    fn words(&self) -> Vec<String> {
        self.command.iter().map(|word| word.display().to_string()).collect()
    }

    /// Results that have yet to get their one run. No others have their fingerprint, since a shell cannot be resumed.
    #[doc(hidden)]
    pub fn fresh_results(&self) -> Results {
        let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Results {
            format: FORMAT,
            engine: "shell".to_owned(),
            name: "shell".to_owned(),
            title: Some(self.words().join(" ")).filter(|line| !line.is_empty()),
            source: self
                .links
                .as_ref()
                .and_then(|links| yaml::to_string(&links.document.to_json()).ok())
                .unwrap_or_default(),
            fingerprint: format!("{:x}", now.as_nanos()),
            planned_runs: 1,
            ..Results::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_track_is_thinned_and_keeps_its_sums() {
        let mut track = Track::default();
        let periods = 3 * MOST_SAMPLES;
        for number in 1..=periods {
            let mut sample = Sample::default();
            sample.time_s = number as f64;
            sample.sent = number as u64 % 2;
            sample.delay_mean_ms = (sample.sent > 0).then_some(7.0);
            sample.departure_mbit_s = 10.0 * sample.sent as f64;
            track.add(sample);
        }
        assert_eq!(track.samples.len(), periods / 4);
        let is_right = |sample: &Sample| {
            sample.sent == 2
                && sample.delay_mean_ms == Some(7.0)
                && (sample.departure_mbit_s - 5.0).abs() < 1e-9
        };
        assert!(track.samples.iter().all(is_right));
    }
}

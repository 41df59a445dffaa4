//! Histories of capacity and load, and what a law carries after one.

use std::fmt::Write;

use anyhow::Context;
use narrows_aqm::algorithm::AqmConfig;

use crate::running::{Runner, first_case, run_seed};

/// The flows have this long to settle before the first event.
const LEAD_IN_S: f64 = 8.0;
/// And this long between two events.
const RESPITE_S: f64 = 3.0;
/// What is carried is measured around 8 s after the senders' return.
const MEASURED_S: [f64; 2] = [6.0, 10.0];
const TRICKLE_SHARE: f64 = 0.02;
/// One opportunity of 1500 bytes each millisecond.
const OPPORTUNITY_MBIT_S: f64 = 12.0;

/// What befalls a link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    /// It can send nothing.
    Gap,
    /// It has a fiftieth of its rate.
    Trickle,
    /// UDP arrives at twice its rate.
    Flood,
    /// Its flows end, and new ones come afterwards.
    Idle,
}

/// A link with long flows, and what befalls it.
#[derive(Clone, Debug)]
pub struct History {
    /// Outside the events.
    pub rate_mbit_s: f64,
    /// Without queueing.
    pub rtt_ms: u32,
    /// How many.
    pub flows: u32,
    /// Their congestion control.
    pub tcp: &'static str,
    /// Whether they use ECN.
    pub ecn: bool,
    /// Each with its length in seconds.
    pub events: Vec<(Event, f64)>,
}

/// Every kind that signals to TCP.
pub fn signalling_kinds() -> impl Iterator<Item = &'static str> {
    AqmConfig::KINDS.iter().copied().filter(|kind| !["taildrop", "price"].contains(kind))
}

impl History {
    /// The share of the link that is used, 8 s after the first packet that follows the last event.
    pub fn carried_afterwards(&self, engine: &impl Runner, aqm: &str, seed: u64) -> anyhow::Result<f64> {
        let trace = tempfile::NamedTempFile::new()?;
        std::fs::write(&trace, self.trace())?;
        let case = first_case(&self.scenario(aqm, &serde_json::to_string(trace.path())?))?;
        let (run, series) = run_seed(engine, &case, seed)?;
        anyhow::ensure!(run.valid, "{aqm}, {self:?}: {}", run.warnings.join("; "));

        let samples = || series.link.iter().filter(|sample| sample.port == "link");
        // Senders back off in a gap, which no law can help. What was already in flight is no return.
        let clear_s = self.end_s() + f64::from(self.rtt_ms) / 1e3;
        let first = samples().find(|sample| sample.time_s > clear_s && sample.arrived > 0);
        let return_s = first.with_context(|| format!("{aqm}, {self:?}: the senders never returned"))?.time_s;
        let [from_s, to_s] = MEASURED_S.map(|offset_s| return_s + offset_s);
        anyhow::ensure!(
            to_s <= self.duration_s(),
            "{aqm}, {self:?}: the senders returned only at {return_s} s"
        );
        let measured = samples().filter(|sample| (from_s..to_s).contains(&sample.time_s));
        let rates_mbit_s = Vec::from_iter(measured.map(|sample| sample.departure_mbit_s));
        Ok(rates_mbit_s.iter().sum::<f64>() / rates_mbit_s.len() as f64 / self.rate_mbit_s)
    }

    /// Each event with its start and its end.
    fn timetable(&self) -> impl Iterator<Item = (Event, f64, f64)> {
        self.events.iter().scan(LEAD_IN_S, |next_s, &(event, length_s)| {
            let start_s = std::mem::replace(next_s, *next_s + length_s + RESPITE_S);
            Some((event, start_s, start_s + length_s))
        })
    }

    fn end_s(&self) -> f64 {
        self.timetable().last().map_or(LEAD_IN_S, |(_, _, end_s)| end_s)
    }

    /// A sender that doubles its timeout may stay away for as long again as it was cut off.
    fn duration_s(&self) -> f64 {
        (2.0 * self.end_s() - LEAD_IN_S + RESPITE_S + MEASURED_S[1]).ceil()
    }

    fn trace(&self) -> String {
        let mut text = String::new();
        let mut opportunities = 0.0;
        for time_ms in 1..=(1e3 * self.duration_s()) as u32 {
            let time_s = f64::from(time_ms) / 1e3;
            let share =
                match self.timetable().find(|&(_, start_s, end_s)| start_s < time_s && time_s <= end_s) {
                    Some((Event::Gap, ..)) => 0.0,
                    Some((Event::Trickle, ..)) => TRICKLE_SHARE,
                    _ => 1.0,
                };
            opportunities += share * self.rate_mbit_s / OPPORTUNITY_MBIT_S;
            while opportunities >= 1.0 {
                opportunities -= 1.0;
                _ = writeln!(text, "{time_ms}");
            }
        }
        text
    }

    fn scenario(&self, aqm: &str, trace_path: &str) -> String {
        let Self { rate_mbit_s, rtt_ms, flows, tcp, ecn, .. } = self;
        let senders = |start_s: f64, stop_s: f64| {
            format!(
                "{{ tcp: {tcp}, stack: linux, count: {flows}, rtt: {rtt_ms}ms, ecn: {ecn}, start: {start_s}s, stop: {stop_s}s }}"
            )
        };
        let mut groups = Vec::new();
        let mut since_s = 0.0;
        for (event, start_s, end_s) in self.timetable() {
            match event {
                Event::Idle => groups.push(senders(std::mem::replace(&mut since_s, end_s), start_s)),
                Event::Flood => groups.push(format!(
                    "{{ udp: {}mbit, rtt: {rtt_ms}ms, start: {start_s}s, stop: {end_s}s }}",
                    2.0 * rate_mbit_s
                )),
                Event::Gap | Event::Trickle => {}
            }
        }
        groups.push(senders(since_s, self.duration_s()));
        format!(
            "{{ duration: {}s, warmup: 2s, probe: false, link: {{ trace: {trace_path}, buffer: {}p, aqm: {aqm} }}, flows: [{}] }}",
            self.duration_s(),
            // 250 ms at the full rate, which the trace's mean would understate.
            (250.0 * rate_mbit_s / OPPORTUNITY_MBIT_S).ceil(),
            groups.join(", ")
        )
    }
}

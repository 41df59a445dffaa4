//! Cellular, satellite and Wi-Fi links: the papers' laws beside CoDel, and `auto` beside its peers at any target.

use std::path::{Path, PathBuf};

use anyhow::Context;
use narrows_bench::radio_links::RADIO_LINKS;
use narrows_bench::running::{first_case, in_parallel, run_seed};
use narrows_testbed::report::trade_off_plot;
use narrows_testbed::sim::Simulator;

use crate::{percent, print_header, print_row};

const PLOT: &str = "docs/images/bursty-links.svg";
const SEEDS: [u64; 5] = [1, 2, 3, 4, 5];
const WARMUP_S: f64 = 10.0;
const TARGET_MS: f64 = 15.0;
const TARGETS_MS: [f64; 9] = [1.0, 2.0, 5.0, 10.0, TARGET_MS, 20.0, 30.0, 50.0, 80.0];
/// A label, and the settings other than the target. The tuned ones are those of the steady map.
const CURVES: [(&str, &str); 6] = [
    ("auto", "kind: auto"),
    ("CoDel", "kind: codel"),
    ("PIE", "kind: pie"),
    ("DualPI2", "kind: dualpi2"),
    ("PIE, tuned", "kind: pie, alpha: 0.03, beta: 0.6, drop_above: 1"),
    ("DualPI2, tuned", "kind: dualpi2, rtt_max: 400ms"),
];
/// From Mahimahi's `traces` folder.
const MEASURED: [&str; 5] = [
    "Verizon-LTE-short.down",
    "ATT-LTE-driving-2016.down",
    "ATT-LTE-driving-2016.up",
    "TMobile-LTE-short.down",
    "TMobile-UMTS-driving.down",
];
/// `auto`'s constants were chosen on these. It was first run on the others afterwards.
const TUNED_ON: [&str; 6] = [
    "Verizon-LTE-short.down",
    "ATT-LTE-driving-2016.down",
    "cellular-walking",
    "cellular-blocked",
    "satellite-leo",
    "wifi-crowded",
];

struct Link {
    name: &'static str,
    trace: PathBuf,
    rtt_ms: u32,
    length_s: f64,
}

/// Means over the seeds.
#[derive(Clone, Copy)]
struct Outcome {
    utilisation: f64,
    delay_ms: f64,
}

impl Link {
    fn new(name: &'static str, trace: PathBuf, rtt_ms: u32) -> anyhow::Result<Self> {
        let text = std::fs::read_to_string(&trace).with_context(|| trace.display().to_string())?;
        let last_ms: f64 = text.lines().last().unwrap_or_default().parse().context(name)?;
        Ok(Self { name, trace, rtt_ms, length_s: last_ms / 1e3 })
    }

    /// One whole pass of the trace, with two CUBIC flows that have no ECN.
    fn outcome(&self, aqm: &str) -> anyhow::Result<Outcome> {
        let case = first_case(&format!(
            "{{ duration: {}s, warmup: {WARMUP_S}s, probe: false, link: {{ trace: {}, aqm: {{ {aqm} }} }},
                flows: [{{ tcp: cubic, stack: linux, count: 2, rtt: {}ms, start: 0s..1s }}] }}",
            self.length_s + WARMUP_S,
            serde_json::to_string(&self.trace)?,
            self.rtt_ms
        ))?;
        let mut mean = Outcome { utilisation: 0.0, delay_ms: 0.0 };
        for seed in SEEDS {
            let link = run_seed(&Simulator::default(), &case, seed)?.0.link;
            mean.utilisation += link.utilisation.unwrap_or_default() / SEEDS.len() as f64;
            mean.delay_ms += link.delay_mean_ms / SEEDS.len() as f64;
        }
        Ok(mean)
    }

    fn curve(&self, aqm: &str) -> anyhow::Result<Vec<Outcome>> {
        in_parallel(&TARGETS_MS, |target_ms| self.outcome(&format!("{aqm}, target: {target_ms}ms")))
    }
}

fn measured_links(folder: Option<&Path>) -> anyhow::Result<Vec<Link>> {
    let Some(folder) = folder else {
        eprintln!("warning: the measured traces are left out; give Mahimahi's with --traces");
        return Ok(Vec::new());
    };
    MEASURED.iter().map(|name| Link::new(name, folder.join(name), 50)).collect()
}

pub fn papers_laws(traces: Option<&Path>) -> anyhow::Result<bool> {
    let kinds = ["codel", "pi", "vrc", "pid", "rem", "ered", "state-feedback"];
    print_header(&[&["Trace"][..], &kinds].concat());
    let mut all_met = true;
    for link in measured_links(traces)? {
        let outcomes = in_parallel(&kinds, |kind| link.outcome(&format!("kind: {kind}")))?;
        let cells = [link.name.to_owned()].into_iter().chain(outcomes.iter().map(cell));
        let is_met = outcomes[1..3].iter().all(|law| law.utilisation >= 0.85 * outcomes[0].utilisation);
        all_met &= print_row(&Vec::from_iter(cells), is_met);
    }
    Ok(all_met)
}

fn cell(outcome: &Outcome) -> String {
    format!("{}, {:.1}", percent(outcome.utilisation), outcome.delay_ms)
}

/// The most that a curve reaches within a delay. Between two targets it is taken to be straight.
fn best_within(curve: &[Outcome], delay_ms: f64) -> Option<f64> {
    let within = curve.iter().filter(|point| point.delay_ms <= delay_ms).map(|point| point.utilisation);
    let crossings = curve.windows(2).filter_map(|pair| {
        let along = (delay_ms - pair[0].delay_ms) / (pair[1].delay_ms - pair[0].delay_ms);
        (0.0..=1.0)
            .contains(&along)
            .then(|| pair[0].utilisation + along * (pair[1].utilisation - pair[0].utilisation))
    });
    within.chain(crossings).reduce(f64::max)
}

/// Prints `auto` beside the best of CoDel and PIE.
fn print_comparison(link: &Link, curves: &[Vec<Outcome>]) -> anyhow::Result<bool> {
    let own = link.outcome("kind: auto")?;
    let peers = &curves[1..3];
    let allowed_ms = own.delay_ms.max(TARGET_MS);
    let best_of = |curves: &[Vec<Outcome>]| {
        curves.iter().filter_map(|curve| best_within(curve, allowed_ms)).reduce(f64::max)
    };
    let best = best_of(peers);
    let least_ms = peers.iter().flatten().map(|point| point.delay_ms).fold(f64::INFINITY, f64::min);
    let is_full = best.is_none_or(|best| own.utilisation >= best - 0.03);
    let is_prompt = own.delay_ms < 2.0 * TARGET_MS || least_ms >= 2.0 * TARGET_MS;
    let cells = [
        link.name.to_owned(),
        cell(&own),
        best.map_or("none".to_owned(), percent),
        best.map_or(String::new(), |best| format!("{:+.1}", 100.0 * (own.utilisation - best))),
        format!("{least_ms:.1}"),
        best_of(&curves[3..]).map_or("none".to_owned(), percent),
    ];
    Ok(print_row(&cells, is_full && is_prompt))
}

pub fn curves(traces: Option<&Path>) -> anyhow::Result<bool> {
    let folder = tempfile::tempdir()?;
    let mut links = measured_links(traces)?;
    for radio in &RADIO_LINKS {
        let path = folder.path().join(radio.name);
        std::fs::write(&path, radio.trace())?;
        links.push(Link::new(radio.name, path, radio.rtt_ms)?);
    }
    let (mut all_met, mut panels) = (true, Vec::new());
    for (is_tuned_on, title) in [(true, "Tuned on"), (false, "Held out")] {
        print_header(&[
            title,
            "auto",
            "CoDel or PIE",
            "Difference",
            "Their least delay",
            "DualPI2 or tuned PIE",
        ]);
        for link in links.iter().filter(|link| TUNED_ON.contains(&link.name) == is_tuned_on) {
            let curves = CURVES.iter().map(|(_, aqm)| link.curve(aqm)).collect::<anyhow::Result<Vec<_>>>()?;
            all_met &= print_comparison(link, &curves)?;
            let points = |curve: &Vec<Outcome>| {
                Vec::from_iter(curve.iter().map(|point| (point.delay_ms, 100.0 * point.utilisation)))
            };
            let labels = CURVES.iter().map(|(label, _)| *label);
            panels.push((link.name, Vec::from_iter(labels.zip(curves.iter().map(points)))));
        }
        println!();
    }
    // Without them the picture would lose panels.
    if traces.is_some() {
        std::fs::write(PLOT, trade_off_plot(&panels)).context(PLOT)?;
    }
    Ok(all_met)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_is_credited_with_the_line_between_its_targets() {
        let curve =
            [(0.5, 10.0), (0.9, 20.0)].map(|(utilisation, delay_ms)| Outcome { utilisation, delay_ms });
        assert_eq!(
            [5.0, 15.0, 40.0].map(|delay_ms| best_within(&curve, delay_ms)),
            [None, Some(0.7), Some(0.9)]
        );
    }
}

//! The fluid model's verdicts: how long one takes, and whether packets bear them out.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, ensure};
use narrows_aqm::design::Analysis;
use narrows_router::yaml::Document;
use narrows_testbed::report::scatter_plot;
use narrows_testbed::scenario::{Case, Overrides, Plan};
use narrows_testbed::sim::Simulator;

use crate::{percentile, print_header, print_row, run_case};

const PLOT: &str = "docs/images/verdicts.svg";
/// Flows, and their round trip without queueing in ms, on a link of 3750 packets a second that holds 200.
const NETWORKS: [(u32, u32); 9] =
    [(60, 60), (60, 150), (60, 200), (100, 60), (100, 150), (100, 200), (150, 60), (150, 150), (150, 200)];
/// Shares of the largest stable kp.
const KP_SHARES: [f64; 4] = [0.15, 0.3, 0.45, 0.6];

/// An AQM's settings for each factor.
type Family = Box<dyn Fn(f64) -> String>;

pub fn speed(narrows: &Path) -> anyhow::Result<bool> {
    print_header(&["Kind", "Whole command, median (ms)"]);
    let mut all_met = true;
    for kind in Analysis::KINDS {
        let time = |_| {
            let began = Instant::now();
            let output = Command::new(narrows)
                .args(["design", kind])
                .args("--rate 15mbit --packet 500B --flows 60 --rtt 246ms".split(' '))
                .output()?;
            ensure!(output.status.success(), "{output:?}");
            Ok(began.elapsed().as_secs_f64() * 1e3)
        };
        let median_ms = percentile(&(0..9).map(time).collect::<anyhow::Result<Vec<_>>>()?, 50);
        all_met &= print_row(&[kind.to_owned(), format!("{median_ms:.0}")], median_ms < 100.0);
    }
    Ok(all_met)
}

fn case((flows, rtt_ms): (u32, u32), aqm: &str) -> anyhow::Result<Case> {
    let text = format!(
        "{{ duration: 120s, warmup: 40s, link: {{ rate: 15mbit, packet: 500B, buffer: 1000p, aqm: {{ {aqm}, target: 200p }} }},
            flows: [{{ tcp: reno, stack: linux, count: {flows}, rtt: {rtt_ms}ms, start: 0s..5s, ecn: true }}] }}"
    );
    Ok(Plan::new(&Document::parse("verdicts", &text)?, &Overrides::default(), Simulator::check)?
        .cases
        .remove(0))
}

/// The factor at which a family of gains turns unstable.
fn boundary(network: (u32, u32), family: &dyn Fn(f64) -> String) -> anyhow::Result<f64> {
    let (mut low, mut high) = (1e-9f64, 1e3f64);
    for _ in 0..30 {
        let middle = (low * high).sqrt();
        let analysis =
            Analysis::of_link(&case(network, &family(middle))?.scenario.link).context("no analysis")?;
        (low, high) = if analysis.is_stable() { (middle, high) } else { (low, middle) };
    }
    Ok(low)
}

/// Rays from the origin of each law's plane of two gains: kp and ki for PI, and β and γ for VRC at its designed α.
fn families(kind: &str, network: (u32, u32)) -> anyhow::Result<Vec<Family>> {
    let mut families: Vec<Family> = Vec::new();
    for share in KP_SHARES {
        families.push(if kind == "pi" {
            let kp = share * boundary(network, &|kp| format!("kind: pi, kp: {kp}, ki: 0"))?;
            let ki = boundary(network, &|ki| format!("kind: pi, kp: {kp}, ki: {ki}"))?;
            Box::new(move |factor| format!("kind: pi, kp: {}, ki: {}", factor * kp, factor * ki))
        } else {
            Box::new(move |factor| {
                format!("kind: vrc, beta: {factor}, gamma: {}", factor * (share / 0.6).powi(2))
            })
        });
    }
    Ok(families)
}

pub fn against_packets() -> anyhow::Result<bool> {
    print_header(&["Law", "Gains", "Runs", "Oscillated", "Periodicity", "Queue deviation (p)"]);
    let (mut panels, mut agreeing, mut total) = (Vec::new(), 0, 0);
    for kind in ["pi", "vrc"] {
        let mut sets = Vec::new();
        for (factor, label) in
            [(0.5, "half the boundary: predicted stable"), (2.0, "twice the boundary: predicted unstable")]
        {
            let (mut points, mut oscillated) = (Vec::new(), 0);
            for network in NETWORKS {
                for family in families(kind, network)? {
                    let case = case(network, &family(factor * boundary(network, &family)?))?;
                    let run = run_case(&Simulator::default(), &case)?;
                    let seen = &run.stability["link"];
                    ensure!(seen.predicted.stable == (factor < 1.0), "the boundary is not the only one");
                    if seen.oscillated == seen.predicted.stable {
                        eprintln!(
                            "disagrees: {kind} at {factor} times the boundary, {} flows, {} ms: periodicity {:.2}, deviation {:.0}",
                            network.0, network.1, seen.periodicity, run.link.queue_sd_packets
                        );
                    }
                    agreeing += u32::from(seen.oscillated != seen.predicted.stable);
                    total += 1;
                    oscillated += usize::from(seen.oscillated);
                    points.push((run.link.queue_sd_packets, seen.periodicity));
                }
            }
            let range = |values: Vec<f64>, decimals| {
                format!("{:.decimals$} to {:.decimals$}", percentile(&values, 0), percentile(&values, 100))
            };
            let (deviations, periodicities) = points.iter().copied().unzip();
            println!(
                "| {kind} | {label} | {} | {oscillated} | {} | {} | |",
                points.len(),
                range(periodicities, 2),
                range(deviations, 0)
            );
            sets.push((label, points));
        }
        panels.push((kind, sets));
    }
    std::fs::write(PLOT, scatter_plot(["Queue deviation (packets)", "Periodicity"], 0.6, &panels))
        .context(PLOT)?;
    let cells = ["both", &format!("{agreeing} agree"), &total.to_string(), "", "", ""].map(str::to_owned);
    Ok(print_row(&cells, 10 * agreeing >= 9 * total))
}

//! The lab with merged packets: how fast it goes, and whether its results change.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use narrows_testbed::lab::Lab;
use narrows_testbed::results::{Folder, Run};

use crate::{print_header, print_row, run_once};

const FAST_TARGET_MS: f64 = 5.0;

/// The same scenario with offloads and without.
pub fn agreement() -> anyhow::Result<bool> {
    print_header(&[
        "AQM",
        "Utilisation, off and on",
        "Mean delay (ms), off and on",
        "Median lateness (µs), off and on",
    ]);
    let (lab, mut all_met) = (Lab::new(Default::default())?, true);
    for aqm in ["pi", "red", "fq-codel"] {
        let run = |offloads: bool| {
            let scenario = format!(
                "duration: 20s\nwarmup: 8s\noffloads: {offloads}\nlink: {{ rate: 500mbit, aqm: {aqm} }}\n\
                 flows: [{{ tcp: cubic, count: 10, rtt: 20ms, ecn: true }}]"
            );
            run_once(&lab, &scenario)
        };
        let runs = [run(false)?, run(true)?];
        runs.iter().flat_map(|run| &run.warnings).for_each(|warning| eprintln!("warning: {warning}"));
        let links = runs.each_ref().map(|run| &run.link);
        let utilisations = links.map(|link| link.utilisation.unwrap_or(0.0));
        let delays_ms = links.map(|link| link.delay_mean_ms);
        let lateness_us = links.map(|link| 1e3 * link.lateness_p50_ms);
        let pair = |[off, on]: [f64; 2], digits: usize| format!("{off:.digits$}, {on:.digits$}");
        let agrees = (utilisations[1] - utilisations[0]).abs() <= 0.02
            && (delays_ms[1] / delays_ms[0] - 1.0).abs() <= 0.15
            && lateness_us[1] - lateness_us[0] < 50.0;
        let cells = [aqm.to_owned(), pair(utilisations, 4), pair(delays_ms, 2), pair(lateness_us, 0)];
        all_met &= print_row(&cells, agrees && runs.iter().all(|run| run.valid));
    }
    Ok(all_met)
}

/// PI at 5 Gbit/s and 10 ms, with gains that are designed for that round trip, and with gentler ones.
pub fn fast_lab(narrows: &Path) -> anyhow::Result<bool> {
    print_header(&[
        "Gains for",
        "Valid",
        "Utilisation",
        "Mean delay (ms), for 5",
        "Median lateness (µs)",
        "Peak resident (MB)",
    ]);
    let mut all_met = true;
    for expected_rtt in ["10ms", "100ms"] {
        let (run, peak_mb) = run_apart(
            narrows,
            &format!(
                "duration: 60s\nwarmup: 20s\nflows: [{{ tcp: cubic, count: 10, rtt: 10ms, ecn: true }}]\n\
                 link: {{ rate: 5gbit, expect: {{ flows: 10, rtt: {expected_rtt} }}, \
                 aqm: {{ kind: pi, target: {FAST_TARGET_MS}ms }} }}"
            ),
        )?;
        let (utilisation, delay_ms) = (run.link.utilisation.unwrap_or(0.0), run.link.delay_mean_ms);
        let cells = [
            expected_rtt.to_owned(),
            run.valid.to_string(),
            format!("{utilisation:.4}"),
            format!("{delay_ms:.2}"),
            format!("{:.0}", 1e3 * run.link.lateness_p50_ms),
            format!("{peak_mb:.0}"),
        ];
        let holds_target = (delay_ms / FAST_TARGET_MS - 1.0).abs() <= 0.15;
        all_met &= print_row(&cells, run.valid && utilisation >= 0.98 && holds_target && peak_mb < 500.0);
    }
    Ok(all_met)
}

/// Runs the lab in a process of its own, whose peak memory in MB GNU time reports.
fn run_apart(narrows: &Path, scenario: &str) -> anyhow::Result<(Run, f64)> {
    let folder = tempfile::tempdir()?;
    std::fs::write(folder.path().join("fast.yaml"), scenario)?;
    let mut command = Command::new("time");
    command.args(["--format=%M", "--output=peak"]).arg(narrows.canonicalize()?);
    command.args(["lab", "fast.yaml", "--out", "results"]).current_dir(&folder).stdout(Stdio::null());
    ensure!(command.status()?.success(), "the lab failed");
    let peak_mb = std::fs::read_to_string(folder.path().join("peak"))?.trim().parse::<f64>()? / 1024.0;
    let (_, mut results) = Folder::open(&folder.path().join("results"))?;
    Ok((results.runs.pop().context("no run")?, peak_mb))
}

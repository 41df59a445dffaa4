//! How long a large report takes to open, beside the same page with scripts off.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::ensure;
use narrows_bench::browser::Browser;
use serde_json::json;

use crate::{print_header, print_row};

const ROUNDS: usize = 5;
const SCENARIO: &str =
    "{ duration: 30s, link: { rate: 5mbit }, flows: [{ tcp: cubic, count: 2 }, { udp: 1mbit }], vary: {
    link.aqm: [red, pi, vrc, codel, pie], flows.0.count: [1, 2, 4, 8], flows.0.rtt: [RTTS] } }";

pub fn run(narrows: &Path) -> anyhow::Result<bool> {
    print_header(&[
        "200 runs",
        "Page (MB)",
        "Loaded (s)",
        "First plot interactive (s)",
        "Loaded, over the time without scripts",
    ]);
    let mut all_met = true;
    for (name, rtts, repeats) in [
        ("200 cases", "10ms, 20ms, 30ms, 40ms, 50ms, 60ms, 70ms, 80ms, 90ms, 99ms", 1),
        ("20 cases of 10 repeats", "50ms", 10),
    ] {
        let folder = tempfile::tempdir()?;
        std::fs::write(folder.path().join("s.yaml"), SCENARIO.replace("RTTS", rtts))?;
        let mut command = Command::new(narrows.canonicalize()?);
        let output = command
            .current_dir(&folder)
            .args(["sim", "s.yaml", "--out", "out", "--set", &format!("repeats={repeats}")])
            .output()?;
        ensure!(output.status.success(), "{output:?}");
        let page = folder.path().join("out/report.html");
        let mut rounds = (0..ROUNDS)
            .map(|_| Ok([open(&page, true)?, open(&page, false)?].concat()))
            .collect::<anyhow::Result<Vec<_>>>()?;
        let [loaded_s, interactive_s, plain_s] = [0, 1, 2].map(|column| {
            rounds.sort_by(|a, b| a[column].total_cmp(&b[column]));
            rounds[ROUNDS / 2][column]
        });
        let figures = [page.metadata()?.len() as f64 / 1e6, loaded_s, interactive_s, loaded_s / plain_s];
        let cells = [vec![name.to_owned()], figures.map(|figure| format!("{figure:.1}")).into()].concat();
        all_met &= print_row(&cells, loaded_s < 3.0);
    }
    Ok(all_met)
}

/// The seconds until a fresh browser has loaded the page, and until it has drawn the first time plot.
fn open(page: &Path, has_scripts: bool) -> anyhow::Result<[f64; 2]> {
    let mut browser = Browser::start(1280)?;
    browser.call("Emulation.setScriptExecutionDisabled", json!({ "value": !has_scripts }))?;
    let began = Instant::now();
    browser.open(page)?;
    let loaded_s = began.elapsed().as_secs_f64();
    if has_scripts {
        browser.evaluate("document.querySelector('.over-time').scrollIntoView()")?;
        browser.wait_until("document.querySelector('.live .scatterlayer path') !== null")?;
    }
    Ok([loaded_s, began.elapsed().as_secs_f64()])
}

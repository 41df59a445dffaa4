//! The RFCs' schemes under Linux CUBIC, beside what Linux 6.1's own queueing disciplines gave.

use anyhow::Context;
use narrows_testbed::lab::Lab;

use crate::{print_header, print_row, run_once};

/// Linux's median ping, and how far from it ours may be.
const PINGS_MS: [(&str, f64, f64); 3] = [("fq-codel", 41.3, 1.5), ("codel", 54.7, 5.0), ("pie", 53.6, 5.0)];
const GOODPUT_MBIT_S: f64 = 9.55;

pub fn run() -> anyhow::Result<bool> {
    print_header(&["AQM", "Median ping (ms)", "Linux", "Goodput (Mbit/s)", "Linux"]);
    let (lab, mut all_met) = (Lab::new(Default::default())?, true);
    for (kind, linux_ms, tolerance_ms) in PINGS_MS {
        // The second group has no flows, only a probe without ECN, as a ping is.
        let run = run_once(&lab, &format!(
            "{{ duration: 40s, warmup: 10s, link: {{ rate: 10mbit, aqm: {kind} }},
                flows: [{{ tcp: cubic, count: 10, rtt: 40ms, start: 0s..1s, ecn: true }}, {{ udp: 1kbit, count: 0, rtt: 40ms }}] }}"
        ))?;
        run.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        let ping_ms = run.groups[1].probe.as_ref().context("no probe came back")?.p50_ms;
        let is_met = run.valid
            && (ping_ms - linux_ms).abs() <= tolerance_ms
            && (run.goodput_mbit_s / GOODPUT_MBIT_S - 1.0).abs() <= 0.02;
        let cells = [
            kind.to_owned(),
            format!("{ping_ms:.1}"),
            linux_ms.to_string(),
            format!("{:.2}", run.goodput_mbit_s),
            GOODPUT_MBIT_S.to_string(),
        ];
        all_met &= print_row(&cells, is_met);
    }
    Ok(all_met)
}

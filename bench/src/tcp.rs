//! The control laws under Linux Reno, on the link of Park et al. (2002), with designed gains.

use narrows_router::Statistics;
use narrows_router::yaml::Document;
use narrows_testbed::lab::Lab;
use narrows_testbed::scenario::{Overrides, Plan};

use crate::{print_header, print_row, run_case};

pub fn run() -> anyhow::Result<bool> {
    print_header(&[
        "AQM",
        "Flows",
        "ECN",
        "Mean queue (p)",
        "Deviation (p)",
        "Utilisation",
        "Marks",
        "Drops",
    ]);
    let (lab, mut all_met) = (Lab::new(Default::default())?, true);
    for ecn in [true, false] {
        for (kind, flows) in [("pi", 60), ("pid", 60), ("vrc", 60), ("ered", 20)] {
            let target = if kind == "ered" { "" } else { ", target: 50p" };
            let scenario = format!(
                "duration: 50s\nwarmup: 20s\n\
                 link: {{ rate: 10mbit, packet: 1000B, buffer: 100p, aqm: {{ kind: {kind}{target} }} }}\n\
                 flows: [{{ tcp: reno, count: {flows}, rtt: 100ms, start: 0s..1s, ecn: {ecn} }}]"
            );
            let case =
                &Plan::new(&Document::parse("tcp", &scenario)?, &Overrides::default(), Lab::check)?.cases[0];
            let run = run_case(&lab, case)?;
            run.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
            let link = &run.link;
            let cells = [
                kind.to_owned(),
                flows.to_string(),
                if ecn { "on" } else { "off" }.to_owned(),
                format!("{:.1}", link.queue_mean_packets),
                format!("{:.1}", link.queue_sd_packets),
                format!("{:.4}", link.utilisation.unwrap_or(0.0)),
                format!("{:.2}%", 100.0 * link.mark_rate),
                format!("{:.3}%", 100.0 * link.drop_rate),
            ];
            all_met &= print_row(&cells, run.valid && meets_goal(kind, ecn, link));
        }
    }
    Ok(all_met)
}

fn meets_goal(kind: &str, ecn: bool, link: &Statistics) -> bool {
    let utilisation = link.utilisation.unwrap_or(0.0);
    match (kind, ecn) {
        (_, false) => link.marked == 0 && link.dropped.aqm > link.dropped.overflow,
        ("ered", true) => (utilisation - 0.95).abs() <= 0.02,
        (_, true) => {
            (link.queue_mean_packets - 50.0).abs() <= 7.5 && utilisation >= 0.98 && link.drop_rate < 0.001
        }
    }
}

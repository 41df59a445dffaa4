//! A router's statistics, for people.

use narrows_router::{Stopped, Summary};

use crate::output::note;
use crate::queue_table::queue_table;
use crate::table::{self, percent};

/// The router is called late when one packet in a hundred is later than this.
const LATENESS_WARNING_MS: f64 = 5.0;

pub fn table(summary: &Summary) -> String {
    let mut header = vec![
        "Port",
        "Sent",
        "Mbit/s",
        "Utilisation",
        "Queue (p)",
        "Delay (ms)",
        "p99 (ms)",
        "Marks",
        "Drops",
        "Lost",
    ];
    header.extend(summary.ports.values().any(|port| port.bypassed.is_some()).then_some("Bypassed"));
    let has_copies = summary.ports.values().any(|port| port.duplicated > 0);
    let has_damage = summary.ports.values().any(|port| port.corrupted > 0);
    header.extend(has_copies.then_some("Duplicated").into_iter().chain(has_damage.then_some("Corrupted")));
    let rows = summary.ports.iter().map(|(name, port)| {
        let mut row = vec![
            name.clone(),
            port.sent.to_string(),
            format!("{:.3}", port.throughput_mbit_s),
            port.utilisation.map_or_else(|| "-".to_owned(), percent),
            format!("{:.1}", port.queue_mean_packets),
            format!("{:.2}", port.delay_mean_ms),
            format!("{:.2}", port.delay_p99_ms),
            percent(port.mark_rate),
            percent(port.drop_rate),
            port.unintended_loss.to_string(),
        ];
        row.extend(port.bypassed.map(|bypassed| bypassed.total().to_string()));
        row.extend(has_copies.then(|| port.duplicated.to_string()));
        row.extend(has_damage.then(|| port.corrupted.to_string()));
        row
    });
    table::render(&header, &rows.collect::<Vec<_>>())
        + &queue_table(summary.ports.iter().map(|(name, port)| (name.clone(), port)))
}

pub fn warn(stopped: &Stopped) {
    for (name, port) in &stopped.summary.ports {
        if port.unintended_loss > 0 {
            let (packets, were) =
                if port.unintended_loss == 1 { ("packet", "was") } else { ("packets", "were") };
            let or_from = if port.bypassed.is_some() { "or from " } else { "" };
            note(format_args!(
                "warning: {} {packets} for {or_from}`{name}` {were} lost unasked. A port was down or had no guest, frames \
                 were above a port's MTU, the router could not keep up, or it ran out of frames (raise `memory`)",
                port.unintended_loss
            ));
        }
        if port.lateness_p99_ms > LATENESS_WARNING_MS {
            note(format_args!(
                "warning: on `{name}`, the 99th percentile of lateness was {:.1} ms; give the router a core of its own",
                port.lateness_p99_ms
            ));
        }
    }
    for (file, count) in [("packet log", stopped.skipped.log), ("capture", stopped.skipped.capture)] {
        if count > 0 {
            note(format_args!(
                "warning: the {file} could not keep up, so {count} packets were left out of it"
            ));
        }
    }
    if stopped.skipped_samples > 0 {
        note(format_args!(
            "warning: the samples file could not keep up, so {} samples were merged into later ones",
            stopped.skipped_samples
        ));
    }
}

//! What each law carries after a gap, a trickle, a flood or an idle time, beside CoDel.

use narrows_bench::history::{Event, History, signalling_kinds};
use narrows_bench::running::in_parallel;
use narrows_testbed::lab::Lab;
use narrows_testbed::sim::Simulator;

use crate::{percent, print_header, print_row};

const LEAST_SHARE_OF_CODEL: f64 = 0.8;
const SEEDS: [u64; 3] = [1, 2, 3];
const EVENTS: [(Event, f64); 7] = [
    (Event::Gap, 0.1),
    (Event::Gap, 1.0),
    (Event::Gap, 5.0),
    (Event::Gap, 30.0),
    (Event::Trickle, 10.0),
    (Event::Flood, 10.0),
    (Event::Idle, 30.0),
];
const LAB_EVENTS: [(Event, f64); 3] = [(Event::Gap, 1.0), (Event::Gap, 5.0), (Event::Flood, 10.0)];

fn history(event: (Event, f64), ecn: bool) -> History {
    History { rate_mbit_s: 12.0, rtt_ms: 50, flows: 2, tcp: "cubic", ecn, events: vec![event] }
}

fn print_titles(events: &[(Event, f64)]) {
    let titles = Vec::from_iter(events.iter().map(|(event, length_s)| format!("{event:?}, {length_s} s")));
    print_header(&Vec::from_iter(["AQM"].into_iter().chain(titles.iter().map(String::as_str))));
}

fn print_shares(label: &str, shares: &[f64]) -> bool {
    let cells = [label.to_owned()].into_iter().chain(shares.iter().map(|&share| percent(share)));
    print_row(&Vec::from_iter(cells), shares.iter().all(|&share| share >= LEAST_SHARE_OF_CODEL))
}

/// The least share of what CoDel carries, over the seeds, with ECN and without.
fn worst_share(aqm: &str, event: (Event, f64)) -> anyhow::Result<f64> {
    let mut worst = f64::INFINITY;
    for history in [false, true].map(|ecn| history(event, ecn)) {
        for seed in SEEDS {
            let carried = |aqm| history.carried_afterwards(&Simulator::default(), aqm, seed);
            worst = worst.min(carried(aqm)? / carried("codel")?);
        }
    }
    Ok(worst)
}

pub fn simulated() -> anyhow::Result<bool> {
    print_titles(&EVENTS);
    let mut all_met = true;
    for kind in signalling_kinds().filter(|&kind| kind != "codel") {
        all_met &= print_shares(kind, &in_parallel(&EVENTS, |&event| worst_share(kind, event))?);
    }
    Ok(all_met)
}

pub fn in_lab() -> anyhow::Result<bool> {
    print_titles(&LAB_EVENTS);
    let lab = Lab::new(Default::default())?;
    let carried = |aqm: &str| -> anyhow::Result<Vec<f64>> {
        LAB_EVENTS.iter().map(|&event| history(event, false).carried_afterwards(&lab, aqm, 1)).collect()
    };
    let by_codel = carried("codel")?;
    let mut all_met = true;
    for kind in ["pi", "vrc", "auto"] {
        let shares = carried(kind)?.into_iter().zip(&by_codel).map(|(own, codel)| own / codel);
        all_met &= print_shares(kind, &Vec::from_iter(shares));
    }
    Ok(all_met)
}

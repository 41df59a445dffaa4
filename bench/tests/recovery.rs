//! No law starves its link, whatever has befallen that.

use narrows_aqm::Rng;
use narrows_bench::history::{Event, History, signalling_kinds};
use narrows_bench::running::in_parallel;
use narrows_testbed::sim::Simulator;

const GIVEN_GAINS: [&str; 4] = [
    "{ kind: pi, kp: 0.0005, ki: 0.001 }",
    "{ kind: pid, kp: 0.0005, ki: 0.001, kd: 0.00002 }",
    "{ kind: vrc, alpha: 0.00005, beta: 2, gamma: 2 }",
    "{ kind: red, adaptive: true }",
];

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[(rng.next_unit() * choices.len() as f64) as usize]
}

fn random_history(seed: u64) -> History {
    let rng = &mut Rng::new(seed);
    let event = |rng: &mut Rng| {
        let event = pick(rng, &[Event::Gap, Event::Gap, Event::Trickle, Event::Flood, Event::Idle]);
        let lengths_s: &[f64] =
            if event == Event::Flood { &[2.0, 10.0] } else { &[0.1, 1.0, 3.0, 10.0, 30.0] };
        (event, pick(rng, lengths_s))
    };
    History {
        rate_mbit_s: pick(rng, &[3.0, 6.0, 12.0]),
        rtt_ms: pick(rng, &[20, 50, 80]),
        flows: pick(rng, &[2, 4, 8]),
        tcp: pick(rng, &["reno", "cubic"]),
        ecn: pick(rng, &[false, true]),
        events: (0..pick(rng, &[1, 2, 3])).map(|_| event(rng)).collect(),
    }
}

#[test]
fn every_law_is_back_to_four_fifths_of_codel_after_any_history() {
    let histories = std::env::var("NARROWS_HISTORIES").map_or(12, |count| count.parse().unwrap());
    let starved = in_parallel(&Vec::from_iter(1..=histories), |&seed| {
        let history = random_history(seed);
        let carried = |aqm| history.carried_afterwards(&Simulator::default(), aqm, seed);
        let by_codel = carried("codel")?;
        let verdicts = signalling_kinds().chain(GIVEN_GAINS).filter_map(|aqm| match carried(aqm) {
            Ok(own) if own >= 0.8 * by_codel => None,
            Ok(own) => Some(format!("{aqm} carried {own:.2}, and CoDel {by_codel:.2}, after {history:?}")),
            Err(error) => Some(error.to_string()),
        });
        Ok(Vec::from_iter(verdicts))
    });
    let starved = starved.unwrap().concat();
    assert!(starved.is_empty(), "{starved:#?}");
}

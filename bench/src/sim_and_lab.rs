//! The simulator beside Linux, on the link of Park et al. (2002), with the same scenario for both.

use narrows_router::yaml::Document;
use narrows_testbed::lab::Lab;
use narrows_testbed::scenario::{Overrides, Plan};
use narrows_testbed::sim::Simulator;

use crate::{print_header, print_row, run_case};

const SCENARIO: &str = "
duration: 50s
warmup: 20s
link: { rate: 10mbit, packet: 1000B, buffer: 100p }
flows: [{ tcp: reno, rtt: 50ms..150ms, start: 0s..2s, ecn: true }]
vary:
  link.aqm:
    - { kind: pi, target: 50p, a: 0.000304, b: 0.0003, period: 10ms }
    - { kind: vrc, target: 50p, alpha: 0.0003, beta: 3, gamma: 5, period: 10ms, smoothing: 10ms }
    - { kind: red, min: 20p, max: 80p, max_p: 0.1, weight: 0.002 }
  flows.0.count: [20, 40, 60]
";

pub fn run() -> anyhow::Result<bool> {
    print_header(&[
        "AQM",
        "Flows",
        "Queue (p), simulated",
        "Linux",
        "Utilisation, simulated",
        "Linux",
        "Marks, simulated",
        "Linux",
    ]);
    let (lab, mut all_met) = (Lab::new(Default::default())?, true);
    for case in Plan::new(&Document::parse("park", SCENARIO)?, &Overrides::default(), Lab::check)?.cases {
        let real = run_case(&lab, &case)?;
        real.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        let links = [run_case(&Simulator::default(), &case)?.link, real.link];
        let (queues, utilisations) = (
            links.each_ref().map(|link| link.queue_mean_packets),
            links.each_ref().map(|link| link.utilisation.unwrap_or(0.0)),
        );
        let mut cells = vec![
            case.scenario.link.aqm.clone().unwrap_or_default().kind().to_owned(),
            case.scenario.flow_count().to_string(),
        ];
        cells.extend(queues.map(|packets| format!("{packets:.1}")));
        cells.extend(utilisations.map(|share| format!("{share:.3}")));
        cells.extend(links.map(|link| format!("{:.1}%", 100.0 * link.mark_rate)));
        all_met &= print_row(
            &cells,
            real.valid
                && (queues[0] / queues[1] - 1.0).abs() <= 0.15
                && (utilisations[0] - utilisations[1]).abs() <= 0.02,
        );
    }
    Ok(all_met)
}

//! The simulator's statistics for every built-in scenario, shortened, against those on record.
//!
//! This does not show that they are right, only that they have not changed. After a change that is meant to alter
//! them, run it with `NARROWS_RECORD=1` and read the difference.

use std::fmt::Write;

use narrows_aqm::algorithm::AqmConfig;
use narrows_aqm::units::Span;
use narrows_formats::yaml::Document;
use narrows_testbed::results::Run;
use narrows_testbed::scenario::{BUILT_IN, Case, Overrides, Plan};
use narrows_testbed::sim::Simulator;
use narrows_testbed::sweep::Engine;

const RECORD: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/recorded.csv");
const HEADER: &str = "scenario,case,link,arrived,sent,marked,dropped_aqm,dropped_overflow,dropped_loss,\
                      queue_mean_packets,queue_sd_packets,delay_mean_ms,delay_p99_ms,probability_sum,goodput_mbit_s\n";
const PACKETS_A_RUN: f64 = 20_000.0;

/// The built-ins leave some laws out, and have no impairments.
fn every_law() -> String {
    format!(
        "{{ duration: 20s, warmup: 2s, link: {{ rate: 8mbit, buffer: 60p, delay: 30ms, jitter: 2ms, loss: 0.2% }},
           flows: [{{ tcp: reno, count: 9, ecn: true }}, {{ tcp: cubic, count: 3 }}],
           vary: {{ link.aqm: [{}], link.reorder: [false, true] }} }}",
        AqmConfig::KINDS.join(", ")
    )
}

fn shortened(case: &Case) -> Case {
    let mut case = case.clone();
    let scenario = &mut case.scenario;
    let bytes_per_s = scenario.bottlenecks()[0].1.nominal_bytes_per_s().unwrap();
    let seconds = (PACKETS_A_RUN * scenario.link.packet_bytes() as f64 / bytes_per_s).clamp(3.0, 20.0).ceil();
    scenario.duration = Some(Span::from_seconds(seconds));
    scenario.warmup = Some(Span::from_seconds(1.0));
    case
}

/// A row for each link of each case.
fn rows(name: &str, source: &str) -> String {
    let document = Document::parse(name, source).unwrap();
    let plan = Plan::new(&document, &Overrides::default(), Simulator::check).unwrap();
    let mut rows = String::new();
    for (number, case) in (1..).zip(plan.cases.iter().map(shortened)) {
        let seen = Simulator::default().run(&case.scenario, 1, &|_| {}).unwrap();
        let (run, series) = Run::assess(number, &case, 1, seen);
        for (port, link) in run.named_links() {
            let samples = series.link.iter().filter(|sample| sample.port == port);
            let probability_sum: f64 = samples.map(|sample| sample.probability).sum();
            let dropped = link.dropped;
            let counts = [link.arrived, link.sent, link.marked, dropped.aqm, dropped.overflow, dropped.loss];
            let queue =
                [link.queue_mean_packets, link.queue_sd_packets, link.delay_mean_ms, link.delay_p99_ms];
            write!(rows, "{name},{number},{port}").unwrap();
            counts.iter().for_each(|count| write!(rows, ",{count}").unwrap());
            queue.iter().for_each(|figure| write!(rows, ",{figure}").unwrap());
            writeln!(rows, ",{probability_sum},{}", run.goodput_mbit_s).unwrap();
        }
    }
    rows
}

#[test]
#[cfg_attr(not(all(target_os = "linux", target_arch = "x86_64")), ignore = "another libm rounds differently")]
fn the_statistics_are_those_on_record() {
    let every_law = every_law();
    let built_in = BUILT_IN.iter().map(|scenario| (scenario.name, scenario.source));
    let scenarios = built_in.chain([("every-law", every_law.as_str())]);
    let table = std::thread::scope(|scope| {
        let threads = Vec::from_iter(scenarios.map(|(name, source)| scope.spawn(move || rows(name, source))));
        threads.into_iter().fold(HEADER.to_owned(), |table, thread| table + &thread.join().unwrap())
    });
    if std::env::var_os("NARROWS_RECORD").is_some() {
        std::fs::write(RECORD, &table).unwrap();
    }
    let recorded = std::fs::read_to_string(RECORD).unwrap();
    table.lines().zip(recorded.lines()).for_each(|(now, before)| assert_eq!(now, before));
    assert_eq!(table.lines().count(), recorded.lines().count());
}

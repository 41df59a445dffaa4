//! Where `auto` holds its target on a full link, and where its peers do.

use std::fmt::Write;

use anyhow::Context;
use narrows_bench::running::in_parallel;
use narrows_router::Statistics;
use narrows_testbed::lab::Lab;
use narrows_testbed::sim::Simulator;

use crate::{print_header, print_row, run_once};

const TABLE: &str = "docs/validation/steady-map.csv";
const TARGET_MS: f64 = 15.0;
/// Faster points take nine tenths of the time, so the peers are tuned without them.
const FASTEST_TUNED_MBIT_S: u32 = 100;
/// A congestion control, and whether it uses ECN.
const SENDERS: [(&str, bool); 5] =
    [("reno", true), ("cubic", true), ("dctcp", true), ("reno", false), ("cubic", false)];
/// Each peer's settings to choose from, with its defaults first.
const PEERS: [&[&str]; 3] = [
    &[
        "kind: pie",
        "kind: pie, alpha: 0.008, beta: 0.31",
        "kind: pie, alpha: 0.008, beta: 0.31, drop_above: 1",
        "kind: pie, alpha: 0.03, beta: 0.6, drop_above: 1",
        "kind: pie, alpha: 0.004, beta: 0.16, drop_above: 1",
    ],
    &[
        "kind: codel",
        "kind: codel, target: 10ms",
        "kind: codel, target: 15ms",
        "kind: codel, target: 10ms, interval: 30ms",
        "kind: codel, target: 10ms, interval: 400ms",
    ],
    &[
        "kind: dualpi2",
        "kind: dualpi2, rtt_max: 200ms",
        "kind: dualpi2, rtt_max: 400ms",
        "kind: dualpi2, rtt_max: 800ms",
        "kind: dualpi2, rtt_max: 400ms, k: 1",
    ],
];
const LAB_POINTS: [Point; 6] = [
    Point::with_ecn(10, 40, 10, "reno"),
    Point::with_ecn(10, 400, 10, "cubic"),
    Point::with_ecn(100, 10, 30, "cubic"),
    Point::with_ecn(100, 100, 10, "reno"),
    Point::with_ecn(100, 200, 30, "cubic"),
    Point::with_ecn(100, 400, 30, "reno"),
];

#[derive(Clone, Copy)]
struct Point {
    mbit_s: u32,
    rtt_ms: u32,
    flows: u32,
    tcp: &'static str,
    ecn: bool,
}

impl Point {
    const fn with_ecn(mbit_s: u32, rtt_ms: u32, flows: u32, tcp: &'static str) -> Self {
        Self { mbit_s, rtt_ms, flows, tcp, ecn: true }
    }

    fn all() -> Vec<Self> {
        let mut points = Vec::new();
        for mbit_s in [10, 100, 1000] {
            for rtt_ms in [10, 40, 100, 200, 400] {
                for flows in [10, 30, 100, 300, 1000] {
                    points.extend(SENDERS.map(|(tcp, ecn)| Self { mbit_s, rtt_ms, flows, tcp, ecn }));
                }
            }
        }
        points.retain(|point| (2.0..=200.0).contains(&point.window_packets()));
        points
    }

    fn window_packets(self) -> f64 {
        (f64::from(self.rtt_ms) + TARGET_MS) * f64::from(self.mbit_s) * 125.0 / 1514.0 / f64::from(self.flows)
    }

    /// 10 s and 100 round trips of warm-up, then 10 s and 200 more.
    fn scenario(self, aqm: &str) -> String {
        let Self { mbit_s, rtt_ms, flows, tcp, ecn } = self;
        format!(
            "{{ duration: {}ms, warmup: {}ms, probe: false, link: {{ rate: {mbit_s}mbit, aqm: {{ {aqm} }} }},
                flows: [{{ tcp: {tcp}, stack: linux, count: {flows}, rtt: {rtt_ms}ms, start: 0s..5s, ecn: {ecn} }}] }}",
            20_000 + 300 * rtt_ms,
            10_000 + 100 * rtt_ms
        )
    }

    fn cells(self) -> Vec<String> {
        vec![self.mbit_s.to_string(), self.rtt_ms.to_string(), self.flows.to_string(), self.tcp.to_owned()]
    }
}

fn holds(link: &Statistics) -> bool {
    link.utilisation >= Some(0.98) && (link.delay_mean_ms - TARGET_MS).abs() <= 5.0
}

/// One setting, and what it gave at the first so many points.
struct Column {
    aqm: &'static str,
    links: Vec<Statistics>,
}

impl Column {
    fn new(aqm: &'static str, points: &[Point]) -> anyhow::Result<Self> {
        let mut column = Self { aqm, links: Vec::new() };
        column.extend_to(points)?;
        Ok(column)
    }

    fn extend_to(&mut self, points: &[Point]) -> anyhow::Result<()> {
        let simulate = |point: &Point| Ok(run_once(&Simulator::default(), &point.scenario(self.aqm))?.link);
        let more = in_parallel(&points[self.links.len()..], simulate)?;
        self.links.extend(more);
        eprintln!("`{}` holds {} of {}", self.aqm, self.held(), points.len());
        Ok(())
    }

    fn held(&self) -> usize {
        self.links.iter().filter(|link| holds(link)).count()
    }

    /// The points held: for each kind of sender, at windows under four, and in all.
    fn cells(&self, points: &[Point]) -> Vec<String> {
        let count = |is_counted: &dyn Fn(&Point) -> bool| {
            let counted =
                Vec::from_iter(points.iter().zip(&self.links).filter(|(point, _)| is_counted(point)));
            format!("{} of {}", counted.iter().filter(|(_, link)| holds(link)).count(), counted.len())
        };
        let by_sender = SENDERS.map(|sender| count(&|point| (point.tcp, point.ecn) == sender));
        let totals = [count(&|point| point.window_packets() < 4.0), count(&|_| true)];
        [format!("`{}`", self.aqm)].into_iter().chain(by_sender).chain(totals).collect()
    }
}

/// A peer with its defaults, and with the best of its other settings.
fn default_and_tuned(settings: &[&'static str], points: &[Point]) -> anyhow::Result<[Column; 2]> {
    let slow = &points[..points.partition_point(|point| point.mbit_s <= FASTEST_TUNED_MBIT_S)];
    let tried = settings[1..].iter().map(|aqm| Column::new(aqm, slow)).collect::<anyhow::Result<Vec<_>>>()?;
    let mut tuned = tried.into_iter().max_by_key(Column::held).context("no settings to try")?;
    tuned.extend_to(points)?;
    Ok([Column::new(settings[0], points)?, tuned])
}

fn as_csv(points: &[Point], columns: &[Column]) -> String {
    let mut text = "aqm,rate_mbit_s,rtt_ms,flows,tcp,ecn,utilisation,delay_mean_ms\n".to_owned();
    for Column { aqm, links } in columns {
        for (point, link) in points.iter().zip(links) {
            let (cells, utilisation) = (point.cells().join(","), link.utilisation.unwrap_or_default());
            _ = writeln!(text, "\"{aqm}\",{cells},{},{utilisation:.4},{:.2}", point.ecn, link.delay_mean_ms);
        }
    }
    text
}

pub fn map() -> anyhow::Result<bool> {
    let points = Point::all();
    let mut columns = vec![Column::new("kind: auto", &points)?];
    for settings in PEERS {
        columns.extend(default_and_tuned(settings, &points)?);
    }
    std::fs::write(TABLE, as_csv(&points, &columns)).context(TABLE)?;
    print_header(&[
        "AQM",
        "Reno",
        "CUBIC",
        "DCTCP",
        "Reno, no ECN",
        "CUBIC, no ECN",
        "Windows under 4",
        "All",
    ]);
    let (own, peers) = (&columns[0], &columns[1..]);
    let is_met = print_row(&own.cells(&points), peers.iter().all(|peer| peer.held() < own.held()));
    peers.iter().for_each(|peer| println!("| {} | |", peer.cells(&points).join(" | ")));
    Ok(is_met)
}

pub fn in_lab() -> anyhow::Result<bool> {
    print_header(&["Mbit/s", "RTT (ms)", "Flows", "TCP", "Utilisation, delay (ms)", "Measured RTT (ms)"]);
    let (lab, mut all_met) = (Lab::new(Default::default())?, true);
    for point in LAB_POINTS {
        let run = run_once(&lab, &point.scenario("kind: auto"))?;
        run.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        let figures = vec![
            format!(
                "{}, {:.1}",
                crate::percent(run.link.utilisation.unwrap_or_default()),
                run.link.delay_mean_ms
            ),
            format!("{:.0}", run.link.measured_rtt_ms.unwrap_or_default()),
        ];
        all_met &= print_row(&[point.cells(), figures].concat(), run.valid && holds(&run.link));
    }
    Ok(all_met)
}

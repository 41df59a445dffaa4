//! Verdicts on links that share flows, beside simulated packets.

use anyhow::{Context, ensure};
use narrows_aqm::design::joint::Cluster;
use narrows_bench::running::{first_case, in_parallel, run_seed};
use narrows_testbed::scenario::Case;
use narrows_testbed::sim::Simulator;

use crate::{print_header, print_row};

/// A name, a target in packets, and a scenario with `AQM` for its law's settings.
type Network = (&'static str, u32, &'static str);

const NETWORKS: [Network; 2] = [
    (
        "Parking lot",
        200,
        "duration: 120s
warmup: 40s
link: { rate: 15mbit, delay: 10ms, packet: 500B, buffer: 1000p, aqm: { AQM } }
links: { first: {}, second: {}, third: {} }
flows:
  - &users { path: [first, second, third], rtt: 150ms, tcp: reno, stack: linux, count: 60, start: 0s..5s, ecn: true }
  - { <<: *users, path: [first], rtt: 100ms }
  - { <<: *users, path: [second], rtt: 100ms }
  - { <<: *users, path: [third], rtt: 100ms }",
    ),
    // With a buffer that leaves a law room to hold a queue.
    (
        "Liu's six routers",
        300,
        "duration: 80s
warmup: 30s
link: { rate: 100mbit, delay: 10ms, packet: 1040B, buffer: 1500p, aqm: { AQM } }
links: { r2-r4: , r1-r2: , r4-r5: , r3-r2: , r4-r6: , r2-r3: , r6-r4: , r4-r2: }
flows:
  - &users { path: [r1-r2, r2-r4, r4-r5], rtt: 60ms..100ms, tcp: reno, stack: linux, count: 100, access: 10mbit, start: 0s..5s, ecn: true }
  - { <<: *users, path: [r3-r2, r2-r4, r4-r6] }
  - { <<: *users, path: [r1-r2, r2-r3], rtt: 40ms..80ms }
  - { <<: *users, path: [r6-r4, r4-r5], rtt: 40ms..80ms }
  - { <<: *users, path: [r6-r4, r4-r2, r2-r3] }",
    ),
];

/// A label, and a law's settings for each factor.
type Ray = (&'static str, fn(f64) -> String);

const RAYS: [Ray; 5] = [
    ("PI, ki = kp", |kp| format!("kind: pi, target: TARGET, kp: {kp}, ki: {kp}")),
    ("PI, ki = 4·kp", |kp| format!("kind: pi, target: TARGET, kp: {kp}, ki: {}", 4.0 * kp)),
    ("VRC, γ = β", |beta| format!("kind: vrc, target: TARGET, beta: {beta}, gamma: {beta}")),
    ("VRC, γ = β/4", |beta| format!("kind: vrc, target: TARGET, beta: {beta}, gamma: {}", beta / 4.0)),
    ("E-RED's ξ", |xi| format!("kind: ered, xi: {xi}, max_rtt: 100ms, min: 6p, min_p: 0.0005, max_p: 0.5")),
];

fn case((_, target_packets, scenario): Network, aqm: &str) -> anyhow::Result<Case> {
    first_case(&scenario.replace("AQM", &aqm.replace("TARGET", &format!("{target_packets}p"))))
}

/// The factor at which a ray turns unstable.
fn boundary(network: Network, (_, settings): Ray) -> anyhow::Result<f64> {
    let (mut low, mut high) = (1e-7f64, 1e2f64);
    for _ in 0..14 {
        let middle = (low * high).sqrt();
        let analysis = case(network, &settings(middle))?.scenario.joint_analysis().context("no analysis")?;
        let is_stable = analysis.clusters().iter().all(Cluster::is_stable);
        (low, high) = if is_stable { (middle, high) } else { (low, middle) };
    }
    Ok(low)
}

/// Whether any queue oscillated, and a cell with the greatest periodicity and deviation.
fn on_packets(case: &Case, is_stable: bool) -> anyhow::Result<(bool, String)> {
    let (run, _) = run_seed(&Simulator::default(), case, 1)?;
    // A link that is no bottleneck has a verdict only for its `expect`.
    let analysis = case.scenario.joint_analysis().context("no analysis")?;
    let names = analysis.links();
    let judged = Vec::from_iter(analysis.clusters().iter().flat_map(|cluster| &cluster.links));
    let links = || judged.iter().filter_map(|&&link| run.stability.get(&names[link].0));
    ensure!(links().count() == judged.len(), "a bottleneck has no verdict");
    ensure!(links().all(|link| link.predicted.stable) == is_stable, "the boundary is not the only one");
    let periodicity = links().map(|link| link.periodicity).fold(0.0, f64::max);
    let deviation_packets = run.links.values().map(|link| link.queue_sd_packets).fold(0.0, f64::max);
    Ok((links().any(|link| link.oscillated), format!("{periodicity:.2}, {deviation_packets:.0}")))
}

pub fn against_packets() -> anyhow::Result<bool> {
    print_header(&["Network", "Gains", "Boundary", "At half: periodicity, deviation (p)", "At twice"]);
    let mut all_met = true;
    for network in NETWORKS {
        for ray in RAYS {
            let limit = boundary(network, ray)?;
            let seen = in_parallel(&[0.5, 2.0], |&factor| {
                on_packets(&case(network, &ray.1(factor * limit))?, factor < 1.0)
            })?;
            let cells =
                [network.0, ray.0, &format!("{limit:.2e}"), &seen[0].1, &seen[1].1].map(str::to_owned);
            all_met &= print_row(&cells, !seen[0].0 && seen[1].0);
        }
    }
    Ok(all_met)
}

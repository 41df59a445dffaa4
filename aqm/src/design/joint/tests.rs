//! The coupled equation, against the single link's and against hand calculations.

use serde_json::{Value, json};

use super::optimal::{Goal, joint_gains};
use super::*;
use crate::design::{Analysis, KimPlant, Placement, Verdict};

/// 3750 packets a second.
fn link(aqm: &Value, flows: u32, rtt_ms: u32) -> LinkConfig {
    let expect = json!({ "flows": flows, "rtt": format!("{rtt_ms}ms") });
    let config =
        json!({ "rate": "15mbit", "packet": "500B", "buffer": "2000p", "aqm": aqm, "expect": expect });
    serde_json::from_value::<LinkConfig>(config).unwrap().effective().unwrap()
}

fn group(flows: u32, rtt_ms: u32, path: &[usize]) -> Senders {
    let rtt_s = f64::from(rtt_ms) / 1e3;
    Senders { name: "g".to_owned(), flows: flows.into(), rtt_s, most_pps: f64::INFINITY, path: path.to_vec() }
}

fn network(links: &[LinkConfig], senders: &[Senders]) -> JointAnalysis {
    let named = Vec::from_iter(
        links.iter().enumerate().map(|(position, link)| (format!("l{position}"), link.clone())),
    );
    JointAnalysis::new(&named, senders.to_vec()).unwrap()
}

#[track_caller]
fn assert_near(found: f64, expected: f64, share: f64) {
    assert!((found - expected).abs() <= share * expected.abs(), "{found} is not {expected}");
}

#[track_caller]
fn assert_same(found: &Verdict, expected: &Verdict) {
    let [real, imaginary] = expected.rightmost_root;
    let distance = (found.rightmost_root[0] - real).hypot(found.rightmost_root[1] - imaginary);
    assert!(
        found.stable == expected.stable && distance < 1e-3 * real.hypot(imaginary),
        "{found:?} {expected:?}"
    );
    for pick in
        [|v: &Verdict| v.gain_margin, |v: &Verdict| v.delay_margin_s, |v: &Verdict| v.peak_sensitivity]
    {
        assert_near(pick(found).unwrap_or_default(), pick(expected).unwrap_or_default(), 0.02);
    }
}

#[test]
fn for_one_link_the_determinant_is_the_single_equation() {
    let designed = ["pi", "pid", "vrc", "rem", "red", "ered", "state-feedback"].map(|kind| json!(kind));
    let given = [
        json!({ "kind": "pi", "kp": 0.001, "ki": 0.001 }),
        json!({ "kind": "vrc", "alpha": 0.0003, "beta": 3, "gamma": 5 }),
        json!({ "kind": "ered", "xi": 4 }),
        json!({ "kind": "state-feedback", "utilisation": 0.9 }),
    ];
    for aqm in designed.iter().chain(&given) {
        let config = link(aqm, 60, 150);
        let analysis = network(std::slice::from_ref(&config), &[group(60, 150, &[0])]);
        eprintln!("{aqm}");
        assert_same(&analysis.together(&[0]).verdict(), &Analysis::of_link(&config).unwrap().verdict());
    }
}

#[test]
fn links_that_share_no_flows_keep_their_own_verdicts() {
    let unstable = json!({ "kind": "pi", "kp": 0.001, "ki": 0.001 });
    let links = [link(&json!("vrc"), 30, 50), link(&unstable, 60, 150)];
    let analysis = network(&links, &[group(30, 50, &[0]), group(60, 150, &[1])]);
    let alone = links.each_ref().map(|link| Analysis::of_link(link).unwrap().verdict());
    assert!(alone[0].stable && !alone[1].stable);
    assert_eq!(Vec::from_iter(analysis.clusters().iter().map(Cluster::verdict)), alone);
    // Taken as one equation, they have the worse one's root.
    assert_same(&analysis.together(&[0, 1]).verdict(), &alone[1]);
}

#[test]
fn a_parking_lot_settles_where_a_hand_calculation_says() {
    // With no real queues and equal round trips, the long flows meet 2p, and get 1/√2 of what the short ones do.
    let links = vec![link(&json!({ "kind": "ered", "utilisation": 0.8 }), 40, 100); 3];
    let mut senders = vec![group(20, 100, &[0, 1, 2]), group(20, 100, &[0]), group(20, 100, &[1])];
    senders.push(Senders { flows: f64::INFINITY, most_pps: 750.0, ..group(0, 100, &[2]) });
    let analysis = network(&links, &senders);
    let short_pps = 3000.0 / (1.0 + 0.5f64.sqrt());
    let [first, second, third] = analysis.link_points() else { panic!() };
    assert_near(first.probability, 1.5 / (short_pps * 0.1 / 20.0).powi(2), 1e-6);
    assert_near(second.probability, first.probability, 1e-6);
    assert_near(third.load, (3000.0 - short_pps + 750.0) / 3750.0, 1e-6);
    assert_eq!(analysis.clusters()[0].links, [0, 1]);
    assert!(
        analysis.why_unjudged(2).unwrap().starts_with("`l2` is no bottleneck: the long flows load it to 53%")
    );
}

#[test]
fn two_equal_links_in_a_row_have_no_unique_equilibrium_and_their_gains_add_up() {
    // Each holds half of the probability, and E-RED's slope goes with that. So together they are one link's worth.
    for xi in [0.5, 3.0] {
        let config = link(&json!({ "kind": "ered", "xi": xi }), 60, 150);
        let analysis = network(&[config.clone(), config.clone()], &[group(60, 150, &[0, 1])]);
        let [cluster] = analysis.clusters() else { panic!() };
        assert!(cluster.doubts[0].starts_with("this routing has no unique equilibrium: `l0`, `l1`"));
        let (found, expected) = (cluster.verdict(), Analysis::of_link(&config).unwrap().verdict());
        assert_same(&Verdict { peak_sensitivity: expected.peak_sensitivity, ..found }, &expected);
    }
    // By hand, with both queues in the round trip: (s + τ₁ + τ₁E)(s + 2/R) + 2τ₁(1 − E)/R + 2τ₂E(kp + ki/s) = 0.
    for gain in [4e-5, 1e-3] {
        let pi = link(
            &json!({ "kind": "pi", "kp": gain, "ki": gain, "target": "75p", "period": "100us" }),
            60,
            150,
        );
        let verdict = network(&[pi.clone(), pi], &[group(60, 150, &[0, 1])]).clusters()[0].verdict();
        let s = nalgebra::Complex::new(verdict.rightmost_root[0], verdict.rightmost_root[1]);
        let rtt_s = 0.15 + 2.0 * 75.0 / 3750.0;
        let (tau_1, tau_2, delay) =
            (60.0 / (rtt_s * rtt_s * 3750.0), 3750.0 * 3750.0 / 120.0, (-s * rtt_s).exp());
        let plant = (s + tau_1 + tau_1 * delay) * (s + 2.0 / rtt_s) + 2.0 * tau_1 * (1.0 - delay) / rtt_s;
        let feedback = 2.0 * tau_2 * delay * (gain + gain / s);
        assert!((plant + feedback).norm() < 0.01 * plant.norm(), "{verdict:?}");
        assert_eq!(verdict.stable, gain < 1e-4);
    }
}

#[test]
fn for_one_link_the_riccati_gains_are_those_of_pole_placement() {
    let config = link(&json!({ "kind": "state-feedback", "target": "200p" }), 30, 200);
    let analysis = network(std::slice::from_ref(&config), &[group(30, 200, &[0])]);
    let at = Analysis::of_link(&config).unwrap().network();
    let goal = Goal { decays: vec![0.8], period_s: at.rtt_s / 40.0, predictor: true };
    let found = joint_gains(&analysis.plant_of(&[0]), &goal).unwrap().remove(0).remove(0);
    let placed =
        KimPlant::new(&at).place(Placement { decay: 0.8, periods: 40, predictor: true, integral: true });
    assert_near(found.integral, placed.integral, 0.02);
    assert_near(found.queue, placed.queue, 0.02);
    assert_near(found.rate, placed.rate, 0.02);
    assert_eq!(found.taps.len(), 40);
    found.taps.iter().zip(&placed.taps).for_each(|(found, placed)| assert_near(*found, *placed, 0.02));
}

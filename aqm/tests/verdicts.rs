//! Verdicts against figures from an independent analysis of the same models.

use narrows_aqm::design::{Analysis, Fact, Model, Network, Plant};
use serde_json::{Value, json};

fn analyse(aqm: Value, network: Network, model: Model) -> Analysis {
    Analysis::new(&serde_json::from_value(aqm).unwrap(), network, 500.0, model, Plant::default()).unwrap()
}

fn with_window(window_packets: f64) -> Network {
    Network::new(100.0, 0.1, 1000.0 * window_packets)
}

fn fact(analysis: &Analysis, name: &str) -> f64 {
    let Some((.., Fact::Number(number))) = analysis.facts().into_iter().find(|fact| fact.0 == name) else {
        panic!("{name}")
    };
    number
}

fn peak(aqm: Value, network: Network, model: Model) -> f64 {
    analyse(aqm, network, model).verdict().peak_sensitivity.unwrap()
}

fn assert_near(actual: f64, expected: f64, share: f64) {
    assert!((actual / expected - 1.0).abs() <= share, "{actual} is not within {share} of {expected}");
}

#[test]
fn peak_sensitivities_match() {
    for window in [2.0, 15.0, 1000.0] {
        assert!((1.455..1.705).contains(&peak(json!("pi"), with_window(window), Model::SecondOrder)));
    }
    for (period_ms, lag_ms, [full, constant_rtt], last_digit) in
        [(10.0f64, 10.0, [1.32, 2.4], 0.1), (25.0, 25.0, [1.38, 3.5], 0.1), (10.0, 100.0, [1.35, 11.0], 1.0)]
    {
        // That analysis took the filter as continuous. The sampled one lags as much with this setting.
        let smoothing = format!("{:.3}ms", period_ms / (period_ms / lag_ms).ln_1p());
        let aqm = |alpha: f64| json!({ "kind": "vrc", "alpha": alpha, "period": format!("{period_ms}ms"), "smoothing": smoothing });
        let alpha = with_window(15.0).vrc_gains().alpha;
        // It also gave the full model Park's 1.5/W², which makes the loop's gain a third higher.
        assert!((peak(aqm(alpha * 2.0 / 1.5), with_window(15.0), Model::Full) - full).abs() < 0.005);
        assert!(
            (peak(aqm(alpha), with_window(15.0), Model::ConstantRtt) - constant_rtt).abs() < last_digit / 2.0
        );
    }
    assert_near(peak(json!("ered"), with_window(10.0 / 0.95), Model::Full), 3.4, 0.02);
    assert_near(peak(json!("ered"), with_window(100.0 / 0.95), Model::Full), 9.5, 0.02);
    let plants = Network::new(4.0, 0.15, 1250.0);
    assert_near(peak(json!("price"), plants, Model::Full), 1.70, 0.01);
    assert_near(peak(json!({ "kind": "price", "kp": 4.75e-7, "ki": 9e-7 }), plants, Model::Full), 4.5, 0.02);
}

#[test]
fn limits_match() {
    for (window, share) in [(2.0, 0.84), (15.0, 0.98)] {
        let [full, second] = [Model::Full, Model::SecondOrder]
            .map(|model| fact(&analyse(json!("pi"), with_window(window), model), "kp_max"));
        assert_near(full / second, share, 0.01);
    }
    assert_near(
        fact(
            &analyse(json!({ "kind": "ered", "utilisation": 1 }), with_window(2.0), Model::Full),
            "liu_model_xi_max",
        ),
        1.13,
        0.01,
    );

    // The counterexample to Liu's Theorem IV.1: an average over three round trips.
    let ered = |weight: f64| {
        analyse(
            json!({ "kind": "ered", "xi": 0.45, "weight": weight }),
            with_window(20.0 / 0.95),
            Model::Full,
        )
    };
    assert!(ered(1.0).is_stable() && !ered(1.0 / 6000.0).is_stable());

    let published = json!({ "kind": "vrc", "alpha": 0.0003, "beta": 3, "gamma": 5 });
    let fewest = analyse(published, Network::new(50.0, 0.14, 1250.0), Model::Full).tolerance().unwrap().flows
        [0]
    .unwrap();
    assert!((20.0..50.0).contains(&fewest), "{fewest}");

    let predictor = analyse(json!("state-feedback"), Network::new(60.0, 0.25, 3750.0), Model::Full);
    assert_near(predictor.tolerance().unwrap().rtt_s[1].unwrap(), 1.6 * 0.25, 0.05);
}

#[test]
fn margins_are_where_the_loop_turns_unstable() {
    // Without its integral, a price's loop is g·exp(−sd)/s, whose margins are π/(2gd) and π/(2g) − d.
    let network = Network::new(4.0, 0.15, 1250.0);
    let (gain, verdict) = (
        1e-7 * 1.331_878e7,
        analyse(json!({ "kind": "price", "kp": 1e-7, "ki": 1e-15 }), network, Model::Full).verdict(),
    );
    assert_near(verdict.gain_margin.unwrap(), std::f64::consts::FRAC_PI_2 / (gain * 0.15), 1e-4);
    assert_near(verdict.delay_margin_s.unwrap(), std::f64::consts::FRAC_PI_2 / gain - 0.15, 1e-4);
}

#[test]
fn every_design_is_stable_and_settles_in_the_nonlinear_model() {
    for kind in Analysis::KINDS {
        for network in [
            Network::new(20.0, 0.14, 1250.0),
            Network::new(500.0, 0.03, 80_000.0),
            Network::new(10.0, 0.3, 3750.0),
        ] {
            let analysis = analyse(json!(kind), network, Model::Full);
            assert!(analysis.is_stable(), "{kind} {network:?}");
            let queue: Vec<_> = analysis.step_response().iter().map(|point| point.queue_packets).collect();
            let swing = |part: &[f64]| {
                part.iter().copied().fold(0.0, f64::max) - part.iter().copied().fold(f64::INFINITY, f64::min)
            };
            assert!(swing(&queue[queue.len() * 9 / 10..]) < 0.1 * swing(&queue), "{kind} {network:?}");
        }
    }
}

#[test]
fn the_region_separates_what_is_stable_from_what_is_not() {
    let network = Network::new(60.0, 0.246, 3750.0);
    for (kp, ki) in
        analyse(json!("pi"), network, Model::Full).region().boundary.into_iter().skip(1).step_by(9)
    {
        let verdicts = [0.99, 1.01].map(|factor| {
            analyse(json!({ "kind": "pi", "kp": kp, "ki": factor * ki }), network, Model::Full).is_stable()
        });
        assert_eq!(verdicts, [true, false]);
    }
}

#[test]
fn extreme_gains_get_a_verdict() {
    for (kp, ki, kd) in
        [(0.0, 0.0, 0.0), (1e12, 1e12, 1e12), (1e-300, 0.0, 0.0), (0.0, 1e-15, 0.0), (0.0, 0.0, 1e12)]
    {
        let analysis =
            analyse(json!({ "kind": "pid", "kp": kp, "ki": ki, "kd": kd }), with_window(10.0), Model::Full);
        let verdict = analysis.verdict();
        assert_eq!(
            (verdict.stable, verdict.rightmost_root[0] < 0.0),
            (kd == 0.0, kd == 0.0),
            "{kp} {ki} {kd}: {verdict:?}"
        );
    }
}

#[test]
fn the_round_trip_to_expect_leaves_out_the_target() {
    for kind in ["pi", "pid", "vrc", "rem", "state-feedback", "price"] {
        let analysis = analyse(json!({ "kind": kind, "target": "30ms" }), with_window(10.0), Model::Full);
        assert_near(analysis.propagation_s(), 0.07, 1e-9);
    }
}

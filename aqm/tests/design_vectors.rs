//! The laws and design rules against independently computed values.

use std::time::Duration;

use narrows_aqm::algorithm::{Controller, Measurement, ered, pi, vrc};
use narrows_aqm::design::{Network, VrcGains};
use serde_json::{Value, json};

/// Runs every case of a kind, and compares every expected value.
fn check(kind: &str, count: usize, compute: impl Fn(&Inputs) -> Value) {
    let file: Value = serde_json::from_str(include_str!("fixtures/design-vectors.json")).unwrap();
    let cases: Vec<_> =
        file["cases"].as_array().unwrap().iter().filter(|case| case["kind"] == kind).collect();
    assert_eq!(cases.len(), count);
    for case in cases {
        let actual = compute(&Inputs(&case["inputs"]));
        for (key, expected) in case["expected"].as_object().unwrap() {
            let (got, wanted) = (numbers(&actual[key]), numbers(&expected["value"]));
            let tolerance = Inputs(expected);
            assert_eq!(got.len(), wanted.len());
            for (got, wanted) in got.into_iter().zip(wanted) {
                let allowed = tolerance.get("abs_tol") + tolerance.get("rel_tol") * wanted.abs();
                assert!((got - wanted).abs() <= allowed, "{} {key}: {got}, not {wanted}", case["id"]);
            }
        }
    }
}

fn numbers(value: &Value) -> Vec<f64> {
    match value.as_array() {
        Some(list) => list.iter().map(|number| number.as_f64().unwrap()).collect(),
        None => vec![value.as_f64().unwrap()],
    }
}

struct Inputs<'a>(&'a Value);

impl Inputs<'_> {
    fn get(&self, key: &str) -> f64 {
        self.0[key].as_f64().unwrap()
    }

    fn network(&self) -> Network {
        Network::new(self.get("flows"), self.get("rtt_s"), self.get("capacity_pps"))
    }

    fn trace(&self, mut controller: impl Controller) -> Value {
        let period_s = self.get("period_s");
        let outputs = numbers(&self.0["queue_packets"]).into_iter().enumerate().map(|(index, queue)| {
            let mut seen = Measurement::default();
            seen.queue_packets = queue;
            seen.target_packets = self.get("target_packets");
            seen.admitted_pps = self.0["arrivals_packets"][index].as_f64().unwrap_or(0.0) / period_s;
            seen.capacity_pps = self.0["capacity_pps"].as_f64().unwrap_or(0.0);
            controller.sample(&seen, Duration::from_secs_f64(period_s)).get()
        });
        json!({ "probability": outputs.collect::<Vec<_>>() })
    }
}

#[test]
fn vrc_rule() {
    check("vrc_rule", 2, |inputs| {
        let gains = inputs.network().vrc_gains();
        json!({ "alpha": gains.alpha, "beta_per_s": gains.beta_per_s, "gamma_per_s": gains.gamma_per_s })
    });
}

#[test]
fn vrc_trace() {
    check("vrc_trace", 1, |inputs| {
        let gains = VrcGains {
            alpha: inputs.get("alpha"),
            beta_per_s: inputs.get("beta_per_s"),
            gamma_per_s: inputs.get("gamma_per_s"),
        };
        inputs.trace(vrc::Vrc::new(gains, Duration::from_secs_f64(inputs.get("rate_filter_s"))))
    });
}

#[test]
fn pi_rule() {
    check("pi_rule", 3, |inputs| {
        let (gains, hollot) = (inputs.network().pi_gains(), inputs.network().hollot_gains());
        let (a, b) = gains.pi_coefficients(inputs.get("period_s"));
        json!({
            "kp": gains.kp, "ki": gains.ki, "coefficient_a": a, "coefficient_b": b,
            "hollot_kp": hollot.kp, "hollot_ki": hollot.ki,
        })
    });
}

#[test]
fn pi_trace() {
    check("pi_trace", 1, |inputs| inputs.trace(pi::Pi::new(inputs.get("kp"), inputs.get("ki"))));
}

#[test]
fn ered_profile() {
    check("ered_profile", 2, |inputs| {
        // Through the settings, so that the conversions from a user's units are checked too.
        let config = json!({
            "rate": format!("{}bit", inputs.get("capacity_bps")),
            "packet": format!("{}B", inputs.get("packet_bytes")),
            "aqm": {
                "kind": "ered", "xi": inputs.get("xi"), "max_rtt": format!("{}s", inputs.get("max_rtt_s")),
                "min": format!("{}p", inputs.get("th_min_packets")),
                "min_p": inputs.get("p_min"), "max_p": inputs.get("p_max"),
            },
        });
        let lengths = numbers(&inputs.0["virtual_queue_packets"]).into_iter();
        let size_bytes = inputs.get("packet_bytes") as u32;
        let probability: Vec<_> = lengths.map(|length| after_burst(&config, length, size_bytes)).collect();

        let beta_per_s = 2.0 * inputs.get("xi") / inputs.get("max_rtt_s");
        let capacity_pps = inputs.get("capacity_bps") / 8.0 / inputs.get("packet_bytes");
        let (min_packets, min_p, max_p) =
            (inputs.get("th_min_packets"), inputs.get("p_min"), inputs.get("p_max"));
        let profile = ered::Profile::new(min_packets, min_p, max_p, beta_per_s / capacity_pps);
        json!({ "beta_per_s": beta_per_s, "th_max_packets": profile.max_packets(), "probability": probability })
    });
}

mod support;

/// The link's probability once `packets` have arrived at the same instant.
fn after_burst(config: &Value, packets: f64, size_bytes: u32) -> f64 {
    let mut link = support::TestLink::new(config.clone());
    for _ in 0..packets as u32 {
        link.offer(0, size_bytes, true);
    }
    link.snapshot(0).probability.get()
}

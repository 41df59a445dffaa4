//! The laws and design rules against independently computed values.

use std::time::Duration;

use narrows_aqm::algorithm::{Controller, Measurement, ered, pi, rem, state_feedback, vrc};
use narrows_aqm::design::{Analysis, KimPlant, Model, Network, Placement, Plant, PriceLoop, VrcGains};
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
            if expected["value"].is_boolean() {
                assert_eq!(actual[key], expected["value"], "{} {key}", case["id"]);
                continue;
            }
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

    /// The verdict and the facts for `aqm`, under the names that the vectors have for them.
    fn analyse(&self, aqm: Value, network: Network, model: Model, names: &[(&str, &str)]) -> Value {
        let analysis =
            Analysis::new(&serde_json::from_value(aqm).unwrap(), network, 1000.0, model, self.plant())
                .unwrap();
        let (verdict, facts) = (analysis.verdict(), analysis.facts());
        let mut found = root(verdict.rightmost_root);
        (found["stable"], found["has_caveats"]) =
            (verdict.stable.into(), (!analysis.caveats().is_empty()).into());
        for (theirs, ours) in names {
            found[theirs] = json!(facts.iter().find(|fact| fact.0 == *ours).unwrap().2);
        }
        found
    }

    fn plant(&self) -> Plant {
        let plant =
            self.0.get("plant_a_per_s").map(|a| json!({ "a": a, "k": self.0["plant_b_times_k_per_s"] }));
        plant.map(|plant| serde_json::from_value(plant).unwrap()).unwrap_or_default()
    }

    fn placement(&self, integral: bool) -> Placement {
        Placement {
            decay: self.get("decay_per_rtt"),
            periods: self.get("samples_per_rtt") as usize,
            predictor: true,
            integral,
        }
    }

    fn trace(&self, mut controller: impl Controller) -> Value {
        let period_s =
            self.0["period_s"].as_f64().unwrap_or_else(|| self.get("rtt_s") / self.get("samples_per_rtt"));
        let outputs = numbers(&self.0["queue_packets"]).into_iter().enumerate().map(|(index, queue)| {
            let mut seen = Measurement::default();
            seen.queue_packets = queue;
            seen.target_packets = self.get("target_packets");
            seen.admitted_pps = self.0["arrivals_packets"][index].as_f64().unwrap_or(0.0) / period_s;
            seen.admitted_pps += self.0["arrival_rate_pps"][index].as_f64().unwrap_or(0.0);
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

fn root([real, imaginary]: [f64; 2]) -> Value {
    json!({ "stable": real < 0.0, "rightmost_root_real_per_s": real, "rightmost_root_imag_rad_per_s": imaginary })
}

#[test]
fn vrc_analysis() {
    check("vrc_analysis", 5, |inputs| {
        let aqm = json!({ "kind": "vrc", "alpha": inputs.get("alpha"), "beta": inputs.get("beta_per_s"), "gamma": inputs.get("gamma_per_s") });
        let names = [
            ("kd", "kd"),
            ("kp", "kp"),
            ("ki", "ki"),
            ("printed_t1_holds", "t1"),
            ("printed_t2_holds", "t2"),
            ("printed_t3_holds", "t3"),
            ("printed_t4_holds", "t4"),
            ("quartic_hurwitz_stable", "t3"),
        ];
        inputs.analyse(aqm, inputs.network(), Model::ConstantRtt, &names)
    });
}

#[test]
fn pi_region() {
    check("pi_region", 5, |inputs| {
        let aqm = json!({ "kind": "pi", "kp": inputs.get("kp"), "ki": inputs.get("ki") });
        inputs.analyse(
            aqm,
            inputs.network(),
            Model::SecondOrder,
            &[("kp_max", "kp_max"), ("ki_max_at_kp", "ki_max")],
        )
    });
}

#[test]
fn rem_mapping() {
    check("rem_mapping", 1, |inputs| {
        let gains = rem::Gains {
            phi: inputs.get("rem_phi"),
            gamma: inputs.get("rem_gamma"),
            alpha: inputs.get("rem_alpha"),
        };
        let pi = gains.as_pid(inputs.get("period_s"), inputs.get("operating_probability"));
        json!({ "kp": pi.kp, "ki": pi.ki })
    });
}

#[test]
fn price_equilibrium() {
    check("price_equilibrium", 4, |inputs| {
        let aqm = json!({ "kind": "price", "kp": inputs.get("p_controller_kp"), "ki": 0 });
        let (target_packets, capacity_pps) = (inputs.get("target_packets"), inputs.get("capacity_pps"));
        let at = |rtt_s, names| {
            inputs.analyse(
                aqm.clone(),
                Network::new(inputs.get("plants"), rtt_s, capacity_pps),
                Model::Full,
                names,
            )
        };
        let mut found = at(
            inputs.get("delay_bound_s"),
            &[("price", "price"), ("loop_gain_b", "loop_gain"), ("p_controller_kp_max", "kp_max")],
        );
        let real = at(
            inputs.get("propagation_s") + target_packets / capacity_pps,
            &[("excess", "excess_packets"), ("growth", "plant_growth_per_s")],
        );
        found["p_controller_queue_packets"] = (target_packets + real["excess"].as_f64().unwrap()).into();
        (found["plant_growth_per_s"], found["plant_stable"]) =
            (real["growth"].clone(), (real["has_caveats"] == false).into());
        found
    });
}

#[test]
fn price_source() {
    check("price_source", 2, |inputs| {
        let plant = inputs.plant();
        let rates: Vec<_> =
            numbers(&inputs.0["prices"]).into_iter().map(|price| plant.rate_pps(price)).collect();
        json!({ "rate_pps": rates, "min_rate_pps": plant.min_rate_pps(), "delay_margin_s": plant.delay_margin_s() })
    });
}

#[test]
fn price_region() {
    check("price_region", 2, |inputs| {
        let price_loop = PriceLoop { gain: inputs.get("loop_gain_b"), delay_s: inputs.get("delay_s") };
        let mut found = root(price_loop.rightmost_root(inputs.get("kp"), inputs.get("ki")));
        (found["kp_max"], found["ki_max_at_kp"]) =
            (price_loop.kp_max().into(), price_loop.ki_max(inputs.get("kp")).into());
        found
    });
}

#[test]
fn ered_equilibrium() {
    check("ered_equilibrium", 2, |inputs| {
        let aqm = json!({
            "kind": "ered", "xi": inputs.get("xi"), "max_rtt": format!("{}s", inputs.get("max_rtt_s")), "utilisation": inputs.get("utilisation"),
            "min": format!("{}p", inputs.get("th_min_packets")), "min_p": inputs.get("p_min"), "max_p": inputs.get("p_max"),
        });
        let capacity_pps = inputs.get("capacity_bps") / 8.0 / inputs.get("packet_bytes");
        let network = Network::new(inputs.get("flows"), inputs.get("harmonic_mean_rtt_s"), capacity_pps);
        let names = ["window_packets", "probability", "virtual_queue_packets"].map(|name| (name, name));
        let mut found = inputs.analyse(aqm, network, Model::Full, &names);
        found["within_profile"] = (found["has_caveats"] == false).into();
        found
    });
}

#[test]
fn kim_pd() {
    check("kim_pd", 3, |inputs| {
        let (plant, decay_per_s) = (KimPlant::new(&inputs.network()), inputs.get("decay_per_s"));
        let (weights, [hp, hd]) =
            (plant.lq_weights(decay_per_s, false), plant.continuous_pd_gains(decay_per_s));
        json!({
            "equilibrium_probability": plant.probability, "a1": plant.a1, "a2": plant.a2, "b1": plant.b1, "b1_hat": plant.b1_hat(),
            "weight_q1": weights[0], "weight_q2": weights[1], "gain_hp": hp, "gain_hd": hd,
        })
    });
}

#[test]
fn kim_predictor() {
    check("kim_predictor", 3, |inputs| {
        let gains = KimPlant::new(&inputs.network()).place(inputs.placement(true));
        let outputs = inputs.trace(state_feedback::StateFeedback::new(gains.clone()));
        json!({
            "gain_integral": gains.integral, "gain_queue": gains.queue, "gain_rate": gains.rate, "taps": gains.taps,
            "probability": outputs["probability"],
        })
    });
}

#[test]
fn kim_virtual() {
    check("kim_virtual", 2, |inputs| {
        let period = format!("{}s", inputs.get("rtt_s") / inputs.get("samples_per_rtt"));
        let aqm = json!({ "kind": "state-feedback", "utilisation": inputs.get("utilisation"), "decay": inputs.get("decay_per_rtt"), "period": period });
        inputs.analyse(
            aqm,
            inputs.network(),
            Model::Full,
            &[("gain_virtual_queue", "gain_queue"), ("gain_rate", "gain_rate"), ("taps", "taps")],
        )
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

#[test]
fn scheduled_traces() {
    check("scheduled_trace", 2, |inputs| {
        let (capacity_pps, mut law) =
            (inputs.get("capacity_pps"), narrows_aqm::algorithm::auto::ScheduledLaw::default());
        let samples =
            numbers(&inputs.0["queue_packets"]).into_iter().zip(numbers(&inputs.0["arrivals_packets"]));
        // The vectors are for the law without its term for an idle link.
        let step = |(queue, arrivals): (f64, f64)| {
            let error_s = queue / capacity_pps - inputs.get("target_delay_s");
            law.step(error_s, arrivals / 0.005 / capacity_pps, false, inputs.get("assumed_rtt_s")).get()
        };
        json!({ "probability": samples.map(step).collect::<Vec<_>>(), "final_integral": law.integral() })
    });
}

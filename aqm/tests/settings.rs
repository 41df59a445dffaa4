//! Units, defaults and rules.

use narrows_aqm::LinkConfig;
use narrows_aqm::algorithm::AqmConfig;
use narrows_aqm::units::{QueueLength, Rate, Share, Size, Span};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

#[test]
fn quantities_are_read_in_every_spelling() {
    for text in
        ["10mbit", "10 Mbit/s", "10Mb/s", "10Mbps", " 10MBIT ", "0.01gbit", "1e4kbit", "+10000000 bit"]
    {
        assert_eq!(text.parse::<Rate>().unwrap().bits_per_s(), 1e7, "{text}");
    }
    for (text, nanos) in
        [("250us", 250_000), ("250 µs", 250_000), ("50MS", 50_000_000), ("1min", 60_000_000_000)]
    {
        assert_eq!(text.parse::<Span>().unwrap().nanos(), nanos, "{text}");
    }
    for (text, packets) in [("50p", 50.0), ("50 Packets", 50.0), ("64kB", 65.536), ("15ms", 18.75)] {
        assert_eq!(text.parse::<QueueLength>().unwrap().packets(1250.0, 1000.0), packets, "{text}");
    }
    assert_eq!("1%".parse::<Share>(), "0.01".parse());
}

#[test]
fn bad_quantities_name_their_fault() {
    for (error, expected) in [
        ("10".parse::<Rate>().unwrap_err(), "`10` needs a unit; use kbit, mbit or gbit"),
        ("0mbit".parse::<Rate>().unwrap_err(), "`0mbit` must be from 1kbit to 1000gbit"),
        ("1,5mbit".parse::<Rate>().unwrap_err(), "`1,5mbit` has a comma; write numbers like 1500 or 1.5"),
        ("-1ms".parse::<Span>().unwrap_err(), "`-1ms` must not be negative"),
        ("1e999s".parse::<Span>().unwrap_err(), "`1e999s` is too large"),
        ("5m".parse::<Span>().unwrap_err(), "`5m` has an unknown unit; use us, ms, s or min"),
        ("nan".parse::<Share>().unwrap_err(), "`nan` must be a number, with % or no unit"),
        ("5".parse::<Share>().unwrap_err(), "`5` must be from 0 to 1, or from 0% to 100%"),
    ] {
        assert_eq!(error.to_string(), expected);
    }
}

fn effective(config: Value) -> Result<Value, String> {
    let config: LinkConfig = serde_json::from_value(config).unwrap();
    config.effective().map(|filled| json!(filled)).map_err(|error| error.to_string())
}

fn is_near(value: &Value, expected: f64) -> bool {
    (value.as_f64().unwrap() / expected - 1.0).abs() < 1e-9
}

#[test]
fn gains_are_designed_for_the_round_trip_with_the_target_queue_in_it() {
    // N = 20, C = 1250, and R = 100 ms + 50 packets = 0.14 s.
    let with = |kind| {
        let aqm = json!({ "kind": kind, "target": "50p" });
        effective(json!({ "rate": "10mbit", "packet": "1000B", "aqm": aqm, "expect": { "flows": 20 } }))
            .unwrap()
    };
    let (alpha, beta, gamma) = (5.48571428571e-5, 1.5306122449, 1.78571428571);
    assert!(is_near(&with("vrc")["aqm"]["alpha"], alpha));
    let pid = &with("pid")["aqm"];
    assert!(is_near(&pid["kp"], alpha * (beta + gamma)) && is_near(&pid["ki"], alpha * beta * gamma));
    assert!(is_near(&pid["kd"], alpha));
}

#[test]
fn pi_coefficients_become_gains() {
    let aqm = json!({ "kind": "pi", "a": 0.000304, "b": 0.0003, "period": "10ms" });
    let filled = effective(json!({ "rate": "10mbit", "aqm": aqm })).unwrap();
    assert!(is_near(&filled["aqm"]["kp"], 0.000302) && is_near(&filled["aqm"]["ki"], 0.0004));
}

#[test]
fn slow_links_get_floors() {
    for (rate, target, buffer) in [("100mbit", "15ms", "250ms"), ("100kbit", "5p", "20p")] {
        let filled = effective(json!({ "rate": rate, "aqm": "vrc" })).unwrap();
        assert_eq!((&filled["aqm"]["target"], &filled["buffer"]), (&json!(target), &json!(buffer)));
    }
}

#[test]
fn defaults_are_valid_at_every_rate_and_buffer() {
    for kind in AqmConfig::KINDS {
        for rate in ["1kbit", "64kbit", "1mbit", "1gbit", "1000gbit"] {
            for buffer in [json!(null), json!("1p"), json!("10p"), json!("1e6p")] {
                let filled = effective(json!({ "rate": rate, "buffer": buffer, "aqm": kind }));
                let filled = filled.unwrap_or_else(|error| panic!("{kind} {rate} {buffer}: {error}"));
                assert_eq!(effective(filled.clone()), Ok(filled));
            }
        }
    }
}

#[test]
fn broken_rules_name_their_key() {
    let shaped = |aqm: Value| json!({ "rate": "10mbit", "buffer": "100p", "aqm": aqm });
    for (config, expected) in [
        (json!({ "aqm": "red" }), "aqm: needs a `rate`"),
        (json!({ "buffer": "10p" }), "buffer: needs a `rate`"),
        (json!({ "rate": "1mbit", "buffer": "1ms" }), "buffer: 1ms must hold at least one packet"),
        (json!({ "rate": "1mbit", "buffer": "2.5p" }), "buffer: must be a whole number"),
        (json!({ "rate": "1mbit", "expect": { "flows": 0 } }), "expect.flows: must be at least 1"),
        (shaped(json!({ "kind": "vrc", "target": "100p" })), "aqm.target: 100p is 100.0 packets"),
        (shaped(json!({ "kind": "vrc", "alpha": 0 })), "aqm.alpha: must be above zero"),
        (shaped(json!({ "kind": "pid", "kd": -1 })), "aqm.kd: must be a number from 0"),
        (shaped(json!({ "kind": "pid", "period": "0s" })), "aqm.period: must be from 100us"),
        (shaped(json!({ "kind": "pie", "tupdate": "0s" })), "aqm.t_update: must be from 100us"),
        (shaped(json!({ "kind": "codel", "interval": "0s" })), "aqm.interval: must be from 1us"),
        (shaped(json!({ "kind": "fq_codel", "flows": 0 })), "aqm.flows: must be from 1"),
        (shaped(json!({ "kind": "fq-codel", "quantum": "1B" })), "aqm.quantum: must be from 40B"),
        (shaped(json!({ "kind": "dualpi2", "k": 0 })), "aqm.k: must be from 0.01"),
        (shaped(json!({ "kind": "pi", "a": 1 })), "aqm.a: needs `b`"),
        (shaped(json!({ "kind": "pi", "a": 1, "b": 2 })), "aqm.b: must be from -a to a"),
        (shaped(json!({ "kind": "pi", "a": 1, "b": 1, "kp": 1 })), "aqm.a: give either"),
        (shaped(json!({ "kind": "red", "min": "50p", "max": "20p" })), "aqm.max: must be above `min` (50p)"),
        (shaped(json!({ "kind": "ered", "min_p": 0.5, "max_p": 0.1 })), "aqm.max_p: must be above `min_p`"),
    ] {
        let error = effective(config).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn whatever_parses_prints_as_itself(text in "[-+ ]?[0-9.]{0,6}(e-?[0-9]{1,3})?[ ,é]?(mbit|kibit|ms|µs|p|kB|MB|%|.?)") {
        fn reprints<T: std::str::FromStr + ToString + PartialEq>(text: &str) -> bool {
            text.parse::<T>().ok().is_none_or(|value| value.to_string().parse().ok() == Some(value))
        }
        prop_assert!(reprints::<Rate>(&text) && reprints::<Span>(&text) && reprints::<Size>(&text));
        prop_assert!(reprints::<Share>(&text) && reprints::<QueueLength>(&text));
    }
}

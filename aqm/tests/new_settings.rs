//! A running link that is given new settings.

mod support;

use narrows_aqm::algorithm::AqmConfig;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use support::{MS, SECOND, TestLink};

fn due_us(link: &mut TestLink) -> Vec<u64> {
    link.release(100 * SECOND).iter().map(|departure| departure.due.as_nanos() / 1000).collect()
}

#[test]
fn a_new_rate_starts_after_the_packet_on_the_wire() {
    let mut link = TestLink::new(json!({ "rate": "8mbit" }));
    (0..4).for_each(|_| link.offer(0, 1000, false));
    link.change(3 * MS / 2, json!({ "rate": "2mbit", "buffer": "1p" }));
    for (now_us, carried, capacity) in
        [(1750, 1750.0, 1750.0), (6000, 3000.0, 3000.0), (14_000, 4000.0, 5000.0)]
    {
        let seen = link.snapshot(now_us * 1000);
        assert!((seen.carried_bytes - carried).abs() < 1e-3, "{seen:?}");
        assert!((seen.capacity_bytes.unwrap() - capacity).abs() < 1e-3, "{seen:?}");
    }
    assert_eq!(due_us(&mut link), [1000, 2000, 6000, 10_000]);
}

#[test]
fn without_its_rate_a_link_lets_its_queue_go() {
    let mut link = TestLink::new(json!({ "rate": "8mbit" }));
    (0..3).for_each(|_| link.offer(0, 1000, false));
    link.change(MS / 2, json!({}));
    link.offer(MS / 2, 1000, false);
    assert_eq!(due_us(&mut link), [1000; 4]);
}

#[test]
fn a_shorter_delay_overtakes_nothing() {
    let mut link = TestLink::new(json!({ "delay": "50ms" }));
    link.offer(0, 1000, false);
    link.change(MS, json!({ "delay": "10ms" }));
    [2, 45].into_iter().for_each(|now_ms| link.offer(now_ms * MS, 1000, false));
    assert_eq!(due_us(&mut link), [50_000, 50_000, 55_000]);
}

fn managed(rate: &str, aqm: Value) -> Value {
    json!({ "rate": rate, "packet": "1000B", "buffer": "100p", "aqm": aqm })
}

#[test]
fn the_probability_does_not_jump_between_any_two_laws() {
    for (from, to) in
        AqmConfig::KINDS.iter().flat_map(|from| AqmConfig::KINDS.iter().map(move |to| (from, to)))
    {
        // 30 packets wait, and from then on they arrive as fast as they leave.
        let mut link = TestLink::new(managed("8mbit", support::law(from)));
        (0..30).for_each(|_| link.offer(0, 1000, true));
        (0..1500).for_each(|now_ms| link.offer(now_ms * MS, 1000, true));
        let before = link.snapshot(1500 * MS).probability.get();
        assert_eq!(before > 0.0, !["taildrop", "price"].contains(from), "{from}");
        link.change(1500 * MS, managed("8mbit", support::law(to)));
        assert!((link.snapshot(1500 * MS).probability.get() - before).abs() < 1e-12, "{from} to {to}");
        (1500..1520).for_each(|now_ms| link.offer(now_ms * MS, 1000, true));
        let after = link.snapshot(1520 * MS).probability.get();
        // The first packet had waited 29 ms. RED has dropped 13 of those behind it, so the delay then falls.
        let delays_s = [0.029, if *from == "red" { 0.017 } else { 0.030 }];
        let is_right = match *to {
            "pie" => (after - pie_update(before, delays_s)).abs() < 1e-9,
            "dualpi2" => (after - dualpi2_update(before, delays_s)).abs() < 1e-9,
            // RED is the quickest to move on by itself: 20 arrivals of weight 0.001, 22.5 packets above its
            // average, on a ramp of 0.1 in 15 packets, make 0.003.
            _ => (after - before).abs() < 0.003,
        };
        assert!(is_right, "{from} to {to}: {before}, {after}");
    }
}

/// RFC 8033, section 4.2, with its defaults.
fn pie_update(probability: f64, [old_delay_s, delay_s]: [f64; 2]) -> f64 {
    let step = 0.125 * (delay_s - 0.015) + 1.25 * (delay_s - old_delay_s);
    let bands = [(1e-6, 2048.0), (1e-5, 512.0), (1e-4, 128.0), (1e-3, 32.0), (0.01, 8.0), (0.1, 2.0)];
    let band = bands.iter().find(|(below, _)| probability < *below);
    probability + step / band.map_or(1.0, |(_, divisor)| *divisor)
}

/// RFC 9332, figure 6, with its defaults.
fn dualpi2_update(probability: f64, [old_delay_s, delay_s]: [f64; 2]) -> f64 {
    (probability.sqrt() + 0.15 * (delay_s - 0.015) + 3.0 * (delay_s - old_delay_s)).powi(2)
}

#[test]
fn what_a_law_cannot_take_over_fades_in_a_second() {
    // With no integral, 40 packets over the target give 0.4.
    let mut link = TestLink::new(managed(
        "8mbit",
        json!({ "kind": "pid", "target": "10p", "kp": 0.01, "ki": 0, "kd": 0 }),
    ));
    (0..50).for_each(|_| link.offer(0, 1000, true));
    (0..=100).for_each(|now_ms| link.offer(now_ms * MS, 1000, true));
    let before = link.snapshot(100 * MS).probability.get();
    assert!((before - 0.4).abs() < 0.011);
    link.change(100 * MS, managed("8mbit", json!("taildrop")));
    for (now_ms, share) in [(100, 1.0), (350, 0.75), (1100, 0.0)] {
        assert!((link.snapshot(now_ms * MS).probability.get() - share * before).abs() < 1e-12);
    }
}

fn settings() -> impl Strategy<Value = Value> {
    let capacity = prop::sample::select(vec![
        json!({}),
        json!({ "rate": "1mbit", "buffer": "30p", "aqm": "red" }),
        json!({ "rate": "50mbit", "aqm": "vrc", "overhead": "24B" }),
        json!({ "rate": "3mbit", "schedule": [{ "at": "20ms", "rate": "9mbit" }], "repeat": "50ms", "aqm": "pi" }),
        json!({ "rate": "2mbit", "aqm": "fq-codel" }),
        json!({ "rate": "4mbit", "aqm": "dualpi2" }),
        json!({ "rate": "1mbit", "aqm": "auto" }),
        json!({ "trace": "3\n3\n10\n", "aqm": "ered" }),
    ]);
    (capacity, 0..40u64, any::<bool>()).prop_map(|(mut config, delay_ms, has_jitter)| {
        config["delay"] = json!(format!("{}ms", delay_ms + 1));
        if has_jitter {
            config["jitter"] = json!("1ms");
        }
        config
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn changes_keep_every_packet_in_order(steps in prop::collection::vec((settings(), 0..30 * MS, 0..20), 1..20)) {
        let (mut link, mut now_ns, mut departures) = (TestLink::new(json!({})), 0, Vec::new());
        for (config, wait_ns, packets) in steps {
            let before = link.snapshot(now_ns);
            link.change(now_ns, config);
            let after = link.snapshot(now_ns);
            prop_assert_eq!((before.held, before.counters), (after.held, after.counters));
            prop_assert!((before.carried_bytes - after.carried_bytes).abs() < 1e-3);
            (0..packets).for_each(|_| link.offer(now_ns, 1000, true));
            now_ns += wait_ns;
            departures.extend(link.release(now_ns));
            let end = link.snapshot(now_ns);
            prop_assert!(end.carried_bytes >= after.carried_bytes - 1e-3);
            if let Some((from, to)) = after.capacity_bytes.zip(end.capacity_bytes) {
                prop_assert!(end.carried_bytes - after.carried_bytes <= to - from + 0.1);
            }
        }
        departures.extend(link.release(now_ns + 5 * SECOND));
        prop_assert_eq!((departures.len() + link.dropped.len()) as u64, link.offered);
        prop_assert!(departures.is_sorted_by_key(|departure| departure.packet.number));
        prop_assert!(departures.is_sorted_by_key(|departure| departure.due));
    }
}

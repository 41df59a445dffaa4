//! Duplication, corruption, reordering, shaped jitter, outages, clocks and rules, in virtual time.

mod support;

use narrows_aqm::rules::{FlowKey, Fragment};
use narrows_aqm::{Departure, LinkConfig, Rng};
use serde_json::{Value, json};
use support::{ARP_BYTES, MS, SECOND, TestLink, TestPacket, link_config};

const PACKETS: u64 = 100_000;

/// Sends a packet every 100 ms.
fn sparse(config: Value, seed: u64) -> (TestLink, Vec<Departure<TestPacket>>) {
    let mut link = TestLink::seeded(config, seed);
    (0..PACKETS).for_each(|number| link.offer(number * 100 * MS, 100, false));
    let out = link.release(PACKETS * SECOND);
    (link, out)
}

fn delay_ms(out: &Departure<TestPacket>) -> f64 {
    (out.due.as_nanos() - out.packet.number * 100 * MS) as f64 / 1e6
}

/// Within four standard errors of the binomial count.
fn is_about(count: usize, trials: u64, share: f64) -> bool {
    (count as f64 - trials as f64 * share).abs() < 4.0 * (trials as f64 * share * (1.0 - share)).sqrt()
}

fn due_us(link: &mut TestLink) -> Vec<u64> {
    link.release(1000 * SECOND).iter().map(|out| out.due.as_nanos() / 1000).collect()
}

fn udp(ports: Option<[u16; 2]>) -> Option<FlowKey> {
    let [source, destination] = ["10.0.0.1", "10.0.0.2"].map(|address| address.parse().unwrap());
    Some(FlowKey { source, destination, protocol: 17, ports })
}

#[test]
fn each_share_measures_its_setting_and_the_sums_balance() {
    let reorder = json!({ "share": "5%", "by": "250ms" });
    let (mut link, out) =
        sparse(json!({ "loss": "10%", "duplicate": "2%", "corrupt": "1%", "reorder": reorder }), 1);
    let counters = link.snapshot(0).counters;
    let by_number = Vec::from_iter(out.chunk_by(|a, b| a.packet.number == b.packet.number));
    let passed = by_number.len() as u64;
    let copied = by_number.iter().filter(|same| same.len() == 2).count();
    let corrupt = by_number.iter().filter(|same| same[0].packet.is_corrupt).count();
    let late = by_number.iter().filter(|same| delay_ms(&same[0]) == 250.0).count();
    assert!(is_about(link.dropped.len(), PACKETS, 0.1), "{}", link.dropped.len());
    assert!(is_about(copied, passed, 0.02) && is_about(corrupt, passed, 0.01), "{copied} {corrupt}");
    assert!(is_about(late, passed, 0.05), "{late}");
    assert!(
        out.iter().all(|out| [0.0, 250.0].contains(&delay_ms(out))) && out.is_sorted_by_key(|out| out.due)
    );
    assert_eq!((counters.duplicated, counters.corrupted), (copied as u64, corrupt as u64));
    assert_eq!(
        (counters.sent, counters.sent + counters.dropped.loss),
        (out.len() as u64, PACKETS + copied as u64)
    );
}

#[test]
fn a_seed_fixes_each_impairment_whatever_the_others_do() {
    let lost =
        |config, seed| Vec::from_iter(sparse(config, seed).0.dropped.iter().map(|(packet, _)| packet.number));
    let all = json!({ "loss": "1%", "duplicate": "2%", "corrupt": "3%", "delay": "20ms", "jitter": { "sd": "1ms" } });
    assert_eq!(lost(all.clone(), 1), lost(json!({ "loss": "1%" }), 1));
    let fates =
        |seed| Vec::from_iter(sparse(all.clone(), seed).1.iter().map(|out| (out.due, out.packet.is_corrupt)));
    assert!(fates(1) == fates(1) && fates(1) != fates(2));
}

#[test]
fn each_jitter_has_its_mean_its_deviation_and_its_shape() {
    // The share below the mean is a half, but for Pareto's: (1 − 1.4865^−3)/0.999. The standard errors are 0.016 ms
    // for the mean and, with Pareto's kurtosis of 29, up to 0.042 ms for the deviation.
    for (distribution, share_below, share_within_one_sd) in
        [("normal", 0.5, 0.6827), ("pareto", 0.6963, 0.9055), ("uniform", 0.5, 0.5774)]
    {
        let config = json!({ "delay": "30ms", "jitter": { "sd": "5ms", "distribution": distribution } });
        let delays_ms = Vec::from_iter(sparse(config.clone(), 1).1.iter().map(delay_ms));
        let mean_ms = delays_ms.iter().sum::<f64>() / PACKETS as f64;
        let sd_ms = (delays_ms.iter().map(|ms| (ms - mean_ms).powi(2)).sum::<f64>() / PACKETS as f64).sqrt();
        assert!(
            (mean_ms - 30.0).abs() < 0.064 && (sd_ms - 5.0).abs() < 0.17,
            "{distribution}: {mean_ms} {sd_ms}"
        );
        let count = |is_counted: fn(&&f64) -> bool| delays_ms.iter().filter(is_counted).count();
        assert!(is_about(count(|ms| **ms < 30.0), PACKETS, share_below), "{distribution}");
        assert!(
            is_about(count(|ms| (25.0..35.0).contains(*ms)), PACKETS, share_within_one_sd),
            "{distribution}"
        );
        let longest_ms = link_config(config).longest_delay().seconds() * 1e3;
        assert!(delays_ms.iter().all(|&ms| ms <= longest_ms));
    }
}

#[test]
fn a_schedule_changes_delay_and_loss_and_keeps_order() {
    let schedule = json!([
        { "at": "10ms", "delay": "80ms" }, { "at": "20ms", "loss": "100%" }, { "at": "30ms", "delay": "1ms", "loss": 0 },
    ]);
    let mut link = TestLink::new(json!({ "delay": "5ms", "schedule": schedule, "repeat": "200ms" }));
    [9, 10, 20, 29, 30, 100, 209, 211].into_iter().for_each(|at_ms| link.offer(at_ms * MS, 100, false));
    assert_eq!(due_us(&mut link), [14_000, 90_000, 90_000, 101_000, 214_000, 291_000]);
}

#[test]
fn an_outage_passes_nothing_and_fills_the_buffer() {
    let schedule = json!([{ "at": "2ms", "rate": "0mbit" }, { "at": "10ms", "rate": "8mbit" }]);
    let mut link =
        TestLink::new(json!({ "rate": "8mbit", "buffer": "2p", "schedule": schedule, "repeat": "20ms" }));
    // The second packet's last bit leaves just as the outage begins.
    [0, 0, 3, 4, 5, 6].into_iter().for_each(|at_ms| link.offer(at_ms * MS, 1000, false));
    let during = link.snapshot(9 * MS);
    assert_eq!(
        (during.carried_bytes, during.capacity_bytes, during.bytes_per_s),
        (2000.0, Some(2000.0), Some(0.0))
    );
    assert_eq!((during.held, during.queue_packets, during.counters.dropped.overflow), (5, 2, 1));
    link.offer(21_500_000, 1000, false);
    let out = link.release(SECOND);
    let times_us =
        Vec::from_iter(out.iter().map(|out| (out.due.as_nanos() / 1000, out.queueing_delay().as_micros())));
    assert_eq!(
        times_us,
        [(1000, 0), (2000, 1000), (11_000, 7000), (12_000, 7000), (13_000, 7000), (30_500, 0)]
    );
}

#[test]
fn a_change_ends_an_outage_that_would_last_for_ever() {
    let mut link = TestLink::new(json!({ "rate": "8mbit", "schedule": [{ "at": "500us", "rate": 0 }] }));
    (0..2).for_each(|_| link.offer(0, 1000, false));
    assert!(link.release(SECOND).is_empty());
    link.change(SECOND, json!({ "rate": "4mbit" }));
    assert_eq!(due_us(&mut link), [1_001_000, 1_003_000]);
    assert_eq!(link.snapshot(0).carried_bytes, 2000.0);
}

#[test]
fn a_clock_can_wait_for_the_first_packet_that_is_not_housekeeping() {
    let config = |delay: &str| {
        let schedule = json!([{ "at": "1ms", "rate": "4mbit", "delay": delay }]);
        json!({ "rate": "8mbit", "schedule": schedule, "clock": "first-packet" })
    };
    let mut link = TestLink::new(config("10ms"));
    link.offer(SECOND, ARP_BYTES, false);
    link.offer(5 * SECOND, 500, false);
    link.offer(5 * SECOND, 1000, false);
    // The same schedule goes on, and another waits again.
    link.change(6 * SECOND, config("10ms"));
    link.offer(7 * SECOND, 500, false);
    link.change(8 * SECOND, config("20ms"));
    link.offer(9 * SECOND, 500, false);
    link.offer(10 * SECOND, 500, false);
    assert_eq!(due_us(&mut link), [1_000_042, 5_000_500, 5_012_000, 7_011_000, 9_000_500, 10_021_000]);

    let schedule = json!([{ "at": "2s", "loss": 0 }]);
    let mut cut = TestLink::new(json!({ "loss": "100%", "schedule": schedule, "clock": "first-packet" }));
    [(1, ARP_BYTES), (2, 100), (4, 100)]
        .into_iter()
        .for_each(|(at_s, bytes)| cut.offer(at_s * SECOND, bytes, false));
    assert_eq!(due_us(&mut cut), [1_000_000, 4_000_000]);

    let mut traced = TestLink::new(json!({ "trace": "3\n1000", "clock": "first-packet" }));
    traced.offer(500 * MS, 1500, false);
    assert_eq!(due_us(&mut traced), [503_000]);
}

#[test]
fn a_rule_gives_its_traffic_any_impairment_and_inherits_the_rest() {
    let mut link = TestLink::new(json!({ "delay": "10ms", "corrupt": "100%", "rules": [
        { "port": 1, "loss": "100%" },
        { "port": 2, "duplicate": "100%", "corrupt": 0 },
        { "port": 3, "delay": "1ms", "reorder": { "share": "100%", "by": "2ms" } },
        { "port": 4, "schedule": [{ "at": "1s", "delay": "40ms" }] },
        { "port": 5, "trace": "time_s,delay_ms\n0,5\n1,50" },
    ] }));
    for port in 1..=6 {
        link.flow = udp(Some([99, port]));
        link.offer(SECOND, 100, false);
    }
    let out = link.release(2 * SECOND);
    let seen =
        out.iter().map(|out| (out.packet.number + 1, out.due.as_nanos() / MS - 1000, out.packet.is_corrupt));
    let expected =
        [(3, 3, true), (2, 10, false), (2, 10, false), (6, 10, true), (4, 40, true), (5, 50, true)];
    assert_eq!(Vec::from_iter(seen), expected);
}

#[test]
fn fragments_follow_their_datagrams_rule() {
    for key in ["rules", "delay_rules"] {
        let mut link = TestLink::new(json!({ key: [{ "port": 9000, "delay": "100ms" }] }));
        link.flow = udp(None);
        for (identification, ports) in
            [(7, Some([1, 9000])), (8, Some([1, 2])), (7, None), (8, None), (9, None)]
        {
            link.fragment = Some(Fragment { identification, ports });
            link.offer(0, 100, false);
        }
        let late = link.release(SECOND).into_iter().filter(|out| out.due.as_nanos() > 0);
        assert_eq!(Vec::from_iter(late.map(|out| out.packet.number)), [0, 2]);
    }
}

#[test]
fn nothing_is_lost_track_of_through_any_changes() {
    let outage =
        json!([{ "at": "3ms", "rate": 0 }, { "at": "9ms", "rate": "2mbit", "delay": "4ms", "loss": "5%" }]);
    let configs = [
        json!({}),
        json!({ "rate": "8mbit", "duplicate": "30%", "aqm": "fq-codel", "delay": "2ms" }),
        json!({ "rate": "8mbit", "schedule": outage, "repeat": "13ms", "aqm": "pi", "duplicate": "10%" }),
        json!({ "rate": "8mbit", "schedule": outage, "clock": "first-packet", "reorder": { "share": "20%", "by": "3ms" } }),
        json!({ "rate": "8mbit", "schedule": [{ "at": "0s", "rate": 0 }] }),
        json!({ "trace": "0 0\n0.004 20\n0.005 0", "aqm": "dualpi2", "jitter": { "sd": "1ms" } }),
        json!({ "trace": "1\n1\n7", "clock": "first-packet" }),
    ];
    for seed in 0..20 {
        let mut rng = Rng::new(seed);
        let mut link = TestLink::seeded(configs[0].clone(), seed);
        let (mut now_ns, mut last_due_ns, mut carried_bytes) = (0, 0, 0.0);
        for _ in 0..2000 {
            now_ns += (rng.next_unit() * 1e6) as u64;
            match (rng.next_unit() * 400.0) as usize {
                choice @ 0..7 => link.change(now_ns, configs[choice].clone()),
                _ => link.offer(now_ns, 1000, false),
            }
            for out in link.release(now_ns) {
                assert!(out.due.as_nanos() >= std::mem::replace(&mut last_due_ns, out.due.as_nanos()));
            }
            let state = link.snapshot(now_ns);
            let counters = state.counters;
            assert_eq!(
                counters.arrived + counters.duplicated,
                counters.sent + counters.dropped.total() + state.held
            );
            assert!(
                state.carried_bytes > std::mem::replace(&mut carried_bytes, state.carried_bytes) - 0.01,
                "{seed}"
            );
        }
        link.change(now_ns, configs[0].clone());
        link.release(now_ns + 100 * SECOND);
        assert_eq!(link.link.held(), 0, "{seed}");
    }
}

#[test]
fn released_fields_hold_the_released_forms_and_every_form_survives_writing() {
    let old = json!({ "rate": "2mbit", "schedule": [{ "at": "1s", "rate": "1mbit" }], "jitter": "1ms", "reorder": true });
    let LinkConfig { schedule, jitter, reorder, .. } = link_config(old.clone());
    assert_eq!(
        (schedule.unwrap()[0].rate.bits_per_s(), jitter.unwrap().nanos(), reorder),
        (1e6, MS, Some(true))
    );
    let new = json!({
        "schedule": [{ "at": "1s", "rate": "0kbit", "loss": { "to_bad": "1%", "to_good": "9%" } }],
        "jitter": { "sd": "1ms", "distribution": "pareto" }, "reorder": { "share": "1%", "by": "1ms" },
        "clock": "first-packet", "rules": [{ "protocol": "udp", "jitter": "1ms", "reorder": true }],
    });
    for config in [old, new].map(link_config) {
        assert_eq!(link_config(serde_json::to_value(&config).unwrap()), config);
    }
}

#[test]
fn a_link_with_its_own_rate_inherits_only_the_rest_of_a_schedule() {
    let schedule = json!([{ "at": "1s", "rate": "1mbit" }, { "at": "2s", "rate": 0, "loss": "1%" }]);
    let shared =
        link_config(json!({ "rate": "2mbit", "schedule": schedule, "repeat": "3s", "jitter": "1ms" }));
    let own = link_config(json!({ "rate": "5mbit", "jitter": { "sd": "2ms" } }));
    let expected = json!({ "rate": "5mbit", "schedule": [{ "at": "2s", "loss": "1%" }], "repeat": "3s", "jitter": { "sd": "2ms" } });
    assert_eq!(own.with_defaults_from(&shared), link_config(expected));
}

#[test]
fn settings_that_cannot_work_are_refused_at_their_keys() {
    let delays = "time_s,delay_ms\n0,5\n1,50";
    for (config, expected) in [
        (json!({ "schedule": [{ "at": "1s" }] }), "schedule.0: needs a `rate`, a `delay` or a `loss`"),
        (json!({ "schedule": [{ "at": "1s", "rate": 0 }] }), "schedule: needs a `rate`"),
        (json!({ "schedule": [{ "at": "1s", "delay": "2h" }] }), "schedule: each `delay` must be at most 1h"),
        (json!({ "trace": delays, "jitter": "6ms" }), "jitter: must be at most the shortest delay, 5ms"),
        (json!({ "trace": delays, "repeat": "1s" }), "repeat: must be later than the trace's last row"),
        (
            json!({ "trace": delays, "schedule": [{ "at": "1s", "delay": "1ms" }] }),
            "schedule.0.delay: is given by",
        ),
        (json!({ "trace": delays, "aqm": "pi" }), "aqm: needs a `rate`"),
        (json!({ "reorder": { "share": "1%", "by": "0s" } }), "reorder.by: must be above 0s"),
        (json!({ "rules": [], "delay_rules": [] }), "delay_rules: cannot stand beside `rules`"),
        (
            json!({ "rules": [{ "schedule": [{ "at": "1s", "rate": 0 }] }] }),
            "rules.0.schedule.0.rate: cannot be set",
        ),
        (json!({ "rules": [{}, { "trace": "0 1" }] }), "rules.1.trace: cannot give a rate"),
        (json!({ "rules": [{ "jitter": "1ms" }] }), "rules.0.delay: must be at least the `jitter`"),
    ] {
        let error = link_config(config).effective().unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

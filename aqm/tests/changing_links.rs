//! Schedules, traces, jitter, loss and delay rules, in virtual time.

mod support;

use narrows_aqm::rules::FlowKey;
use narrows_aqm::{LinkConfig, Trace};
use serde_json::{Value, json};
use support::{MS, SECOND, TestLink};

fn due_us(link: &mut TestLink) -> Vec<u64> {
    link.release(1000 * SECOND).iter().map(|out| out.due.as_nanos() / 1000).collect()
}

#[test]
fn a_schedule_changes_the_rate_within_a_packet_and_repeats() {
    // 1000 bytes a millisecond for 1.5 ms, then 500 for 2 ms.
    let schedule = json!([{ "at": "1500us", "rate": "4mbit" }]);
    let mut link = TestLink::new(json!({ "rate": "8mbit", "schedule": schedule, "repeat": "3500us" }));
    (0..5).for_each(|_| link.offer(0, 1000, false));
    let halfway = link.snapshot(2 * MS);
    assert_eq!(
        (halfway.carried_bytes, halfway.capacity_bytes, halfway.bytes_per_s),
        (1750.0, Some(1750.0), Some(5e5))
    );
    link.offer(72 * MS, 1000, false);
    assert_eq!(due_us(&mut link), [1000, 2500, 4000, 5000, 7000, 73_750]);
}

#[test]
fn a_trace_delivers_at_its_opportunities_and_wastes_those_it_cannot_use() {
    // Opportunities at 2, 2, 5, 10, 12, 12, 15, 20, 22, ...
    let mut link = TestLink::new(json!({ "trace": "\u{feff}2\r\n2\r\n\r\n 5 \r\n10\r\n\r\n" }));
    for size_bytes in [1000, 1000, 1000, 1514, 100] {
        link.offer(0, size_bytes, false);
    }
    link.offer(12 * MS + 1, 1500, false);
    let departures = link.release(SECOND);
    let times_ms: Vec<_> =
        departures.iter().map(|out| (out.due.as_nanos() / MS, out.queueing_delay().as_millis())).collect();
    assert_eq!(times_ms, [(2, 2), (2, 2), (2, 2), (10, 5), (10, 10), (15, 2)]);
    let end = link.snapshot(SECOND + 1);
    assert_eq!(
        (end.carried_bytes, end.capacity_bytes, end.bytes_per_s),
        (6114.0, Some(600_000.0), Some(600_000.0))
    );
}

#[test]
fn a_busy_link_delivers_all_of_a_traces_bytes() {
    let mut link = TestLink::new(json!({ "trace": "0\n0\n3\n3\n3\n40\n41\n70", "buffer": "100p" }));
    let mut delivered_bytes = 0;
    for step in 0..70_000 {
        link.offer(step * MS, 200 + (step % 1300) as u32, false);
        delivered_bytes +=
            link.release(step * MS).iter().map(|out| u64::from(out.packet.size_bytes)).sum::<u64>();
    }
    // A thousand periods of eight, less the first few, when the queue had yet to build.
    assert!((12_000_000 - 15_000..=12_000_000).contains(&delivered_bytes), "{delivered_bytes}");
}

#[test]
fn a_bad_trace_names_its_line() {
    for (text, expected) in [
        ("1\n\n2.5\n", "line 3: `2.5` is not a whole number"),
        ("1\n-2", "line 2: `-2` is not"),
        ("5\n4", "line 2: 4 is before 5"),
        ("0\n0\n", "line 2: a trace must end at a time above 0"),
        ("", "line 1: a trace must end"),
    ] {
        let error = Trace::named("t").load(text).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn designed_gains_and_a_target_in_time_follow_the_rate() {
    for law in ["pi", "pid", "vrc"] {
        let [changed, constant] = [
            json!({ "rate": "8mbit", "schedule": [{ "at": "1s", "rate": "80mbit" }] }),
            json!({ "rate": "80mbit" }),
        ]
        .map(|mut config| {
            config["aqm"] = json!({ "kind": law, "period": "10ms" });
            (config["packet"], config["buffer"]) = (json!("1000B"), json!("2000p"));
            let mut link = TestLink::new(config);
            (0..11_000).for_each(|step| link.offer(2 * SECOND + step * SECOND / 11_000, 1000, true));
            link.snapshot(3 * SECOND).probability.get()
        });
        // Gains left at the old rate would give some fifty times as much.
        assert!(constant > 0.0 && (changed / constant - 1.0).abs() < 0.01, "{law}: {changed}, {constant}");
    }
}

#[test]
fn ered_drains_at_the_current_rate() {
    let schedule = json!([{ "at": "1s", "rate": "4mbit" }]);
    let mut link =
        TestLink::new(json!({ "rate": "8mbit", "schedule": schedule, "packet": "1000B", "aqm": "ered" }));
    (0..20_000).for_each(|step| link.offer(step * MS, 1000, false));
    let before = link.snapshot(20 * SECOND).carried_bytes;
    (20_000..30_000).for_each(|step| link.offer(step * MS, 1000, false));
    assert!((link.snapshot(30 * SECOND).carried_bytes - before - 0.95 * 5e6).abs() < 10_000.0);
}

#[test]
fn jitter_is_uniform_and_keeps_order_unless_asked() {
    let mut sparse = TestLink::new(json!({ "delay": "10ms", "jitter": "4ms" }));
    (0..8000).for_each(|step| sparse.offer(step * 100 * MS, 100, false));
    let mut bins = [0; 8];
    due_us(&mut sparse).iter().for_each(|due| bins[(due % 100_000 / 1000 - 6) as usize] += 1);
    assert!(bins.iter().all(|count| (880..1120).contains(count)), "{bins:?}");

    for reorder in [false, true] {
        let mut dense = TestLink::new(json!({ "delay": "10ms", "jitter": "4ms", "reorder": reorder }));
        (0..1000).for_each(|step| dense.offer(step * MS / 10, 100, false));
        let out = dense.release(SECOND);
        assert!(out.len() == 1000 && out.is_sorted_by_key(|out| out.due));
        assert_eq!(out.is_sorted_by_key(|out| out.packet.number), !reorder);
    }
}

/// The share lost of 200,000 packets, and the mean length of a run of losses.
fn loss_and_burst(loss: Value) -> (f64, f64) {
    let mut link = TestLink::new(json!({ "loss": loss }));
    (0..200_000).for_each(|step| link.offer(step, 100, false));
    let lost = link.snapshot(SECOND).counters.dropped.loss as f64;
    let bursts = link.dropped.chunk_by(|a, b| a.0.number + 1 == b.0.number).count();
    (lost / 200_000.0, lost / bursts as f64)
}

#[test]
fn loss_has_its_rate_and_its_bursts() {
    // The standard error is 0.00022.
    let (share, burst) = loss_and_burst(json!("1%"));
    assert!((share - 0.01).abs() < 0.0007 && (burst - 1.01).abs() < 0.01, "{share} {burst}");
    // The bad state has 0.01/(0.01 + 0.24) of the packets, and lasts 1/0.24 of them.
    let (share, burst) = loss_and_burst(json!({ "to_bad": "1%", "to_good": "24%" }));
    assert!((share - 0.04).abs() < 0.004 && (burst - 4.17).abs() < 0.3, "{share} {burst}");
    let (share, _) =
        loss_and_burst(json!({ "to_bad": "1%", "to_good": "24%", "in_good": "2%", "in_bad": "50%" }));
    assert!((share - (0.96 * 0.02 + 0.04 * 0.5)).abs() < 0.003, "{share}");
}

#[test]
fn the_first_rule_that_matches_gives_the_delay() {
    let mut link = TestLink::new(json!({ "delay": "50ms", "delay_rules": [
        { "source": "10.0.9.0/24", "delay": "9ms" },
        { "protocol": "UDP", "destination_port": 53, "delay": "1ms" },
        { "port": 53, "delay": "2ms" },
        { "source_port": "100..200", "delay": "3ms" },
        { "address": "2001:db8::/32", "delay": "4ms" },
        { "destination": "10.0.0.7", "protocol": 1, "delay": "5ms" },
    ] }));
    let cases = [
        ("10.0.9.1", "10.0.0.2", 17, Some([7, 53]), 9),
        ("10.0.0.1", "10.0.0.2", 17, Some([150, 53]), 1),
        ("10.0.0.1", "10.0.0.2", 6, Some([7, 53]), 2),
        ("10.0.0.1", "10.0.0.2", 17, Some([53, 7]), 2),
        ("10.0.0.1", "10.0.0.2", 6, Some([200, 7]), 3),
        ("10.0.0.1", "10.0.0.2", 6, Some([7, 200]), 50),
        ("::1", "2001:db8::1", 6, None, 4),
        ("10.0.0.1", "10.0.0.7", 1, None, 5),
        ("10.0.0.7", "10.0.0.1", 1, None, 50),
    ];
    for (source, destination, protocol, ports, _) in cases {
        link.flow = Some(FlowKey {
            source: source.parse().unwrap(),
            destination: destination.parse().unwrap(),
            protocol,
            ports,
        });
        link.offer(0, 100, false);
    }
    let mut expected: Vec<_> = cases.iter().zip(0..).map(|(case, number)| (case.4, number)).collect();
    expected.sort();
    assert_eq!(link.link.next_deadline().unwrap().as_nanos(), MS);
    let seen: Vec<_> =
        link.release(SECOND).iter().map(|out| (out.due.as_nanos() / MS, out.packet.number)).collect();
    assert_eq!(seen, expected);
}

#[test]
fn settings_that_contradict_each_other_are_refused() {
    let step = |at| json!({ "at": at, "rate": "1mbit" });
    for (config, expected) in [
        (json!({ "schedule": [step("1s")] }), "schedule: needs a `rate`"),
        (json!({ "rate": "2mbit", "schedule": [step("2s"), step("1s")] }), "schedule.1.at: must be later"),
        (json!({ "rate": "2mbit", "schedule": [step("2s")], "repeat": "2s" }), "repeat: must be later"),
        (json!({ "rate": "2mbit", "repeat": "2s" }), "repeat: needs a `schedule`"),
        (json!({ "rate": "2mbit", "trace": "t" }), "trace: gives the rate itself"),
        (json!({ "jitter": "1ms" }), "delay: must be at least the `jitter`"),
        (
            json!({ "jitter": "2ms", "delay_rules": [{ "delay": "1ms" }] }),
            "delay_rules.0.delay: must be at least",
        ),
        (json!({ "reorder": true }), "reorder: needs a `jitter`"),
    ] {
        let error =
            serde_json::from_value::<LinkConfig>(config).unwrap().effective().unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

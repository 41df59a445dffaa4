//! The queue, shaper and delay line, against hand calculations and invariants.

mod support;

use narrows_aqm::DropReason;
use narrows_aqm::algorithm::AqmConfig;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;
use support::{MS, SECOND, TestLink};

/// Each packet's due time and queueing delay, in microseconds.
fn schedule_us(link: &mut TestLink) -> Vec<(u64, u128)> {
    let departures = link.release(100 * SECOND).into_iter();
    departures.map(|out| (out.due.as_nanos() / 1000, out.queueing_delay().as_micros())).collect()
}

#[test]
fn packets_are_serialised_one_after_another_then_delayed() {
    let mut link = TestLink::new(json!({ "rate": "8mbit", "delay": "10ms" }));
    for size_bytes in [1000, 500, 100] {
        link.offer(0, size_bytes, false);
    }
    assert!(link.release(11 * MS - 1).is_empty());
    assert_eq!(schedule_us(&mut link), [(11_000, 0), (11_500, 1000), (11_600, 1500)]);
}

#[test]
fn idle_time_earns_no_credit_and_overhead_is_charged() {
    let mut link = TestLink::new(json!({ "rate": "8mbit", "overhead": "24B" }));
    link.offer(SECOND, 1000, false);
    link.offer(SECOND, 1000, false);
    assert_eq!(schedule_us(&mut link), [(1_001_024, 0), (1_002_048, 1024)]);
}

#[test]
fn fractions_of_a_nanosecond_do_not_add_up() {
    // 61 bytes at 10 Gbit/s last 48.8 ns.
    let mut link = TestLink::new(json!({ "rate": "10gbit" }));
    for _ in 0..100_000 {
        link.offer(0, 61, false);
    }
    assert_eq!(link.release(SECOND).last().unwrap().due.as_nanos(), 4_880_000);
}

#[test]
fn a_link_without_settings_forwards_at_once() {
    let mut link = TestLink::new(json!({}));
    for _ in 0..3 {
        link.offer(5, 1500, false);
    }
    assert_eq!(link.release(5).len(), 3);
}

#[test]
fn the_buffer_counts_neither_the_wire_nor_the_delay_line() {
    for (buffer, size_bytes, waiting) in
        [("3p", 100, 3), ("3000B", 100, 30), ("3ms", 1000, 3), ("1514B", 9000, 1)]
    {
        let mut link = TestLink::new(json!({ "rate": "8mbit", "delay": "10s", "buffer": buffer }));
        for burst in 0..2 {
            (0..40).for_each(|_| link.offer(burst * SECOND, size_bytes, false));
        }
        assert_eq!(link.link.held(), 2 * (waiting + 1), "{buffer}");
        assert!(link.dropped.iter().all(|(_, reason)| *reason == DropReason::Overflow));
    }
}

#[test]
fn the_queue_is_integrated_over_time() {
    let mut link = TestLink::new(json!({ "rate": "8mbit" }));
    (0..4).for_each(|_| link.offer(0, 1000, false));
    // Three wait for 1 ms, two for 1 ms, and one for the last half.
    let snapshot = link.snapshot(5 * MS / 2);
    assert_eq!(snapshot.queue_integral, 5_500_000);
    assert_eq!(snapshot.queue_square_integral, 13_500_000);
    assert_eq!((snapshot.carried_bytes, snapshot.capacity_bytes), (2500.0, Some(2500.0)));
}

fn steps() -> impl Strategy<Value = Vec<(u64, u32, bool, bool)>> {
    let gap_ns = prop_oneof![20 => 0..MS / 4, 1 => 0..20 * MS];
    prop::collection::vec((gap_ns, 14..3000u32, any::<bool>(), any::<bool>()), 0..600)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn packets_are_conserved_and_stay_in_order(kind in prop::sample::select(AqmConfig::KINDS), steps in steps()) {
        let mut link = TestLink::new(json!({ "rate": "8mbit", "delay": "3ms", "buffer": "30p", "aqm": kind }));
        let (mut now_ns, mut sent) = (0, Vec::new());
        for (gap_ns, size_bytes, ecn_capable, looks) in steps {
            now_ns += gap_ns;
            link.offer(now_ns, size_bytes, ecn_capable);
            if looks {
                sent.extend(link.release(now_ns));
            }
            let seen = link.snapshot(now_ns);
            prop_assert_eq!(seen.counters.arrived, link.offered);
            prop_assert_eq!(seen.counters.sent, sent.len() as u64);
            prop_assert_eq!(seen.counters.dropped.total(), link.dropped.len() as u64);
            prop_assert_eq!(link.offered, (sent.len() + link.dropped.len()) as u64 + seen.held);
            prop_assert!(seen.queue_packets <= 30);
        }
        sent.extend(link.release(now_ns + SECOND));
        prop_assert_eq!(link.offered as usize, sent.len() + link.dropped.len());
        let marked = sent.iter().filter(|out| out.packet.marked).count() as u64;
        prop_assert_eq!(link.snapshot(0).counters.marked, marked);
        for pair in sent.windows(2) {
            prop_assert!(pair[0].packet.number < pair[1].packet.number);
            prop_assert!(pair[1].due.nanos_since(pair[0].due) >= u64::from(pair[1].packet.size_bytes) * 1000);
        }
    }

    #[test]
    fn the_schedule_does_not_depend_on_when_the_caller_looks(kind in prop::sample::select(AqmConfig::KINDS), steps in steps()) {
        let config = json!({ "rate": "7mbit", "delay": "3ms", "buffer": "30p", "aqm": kind });
        let (mut watched, mut ignored) = (TestLink::new(config.clone()), TestLink::new(config));
        let mut now_ns = 0;
        for (gap_ns, size_bytes, ecn_capable, _) in steps {
            watched.snapshot(now_ns + gap_ns / 2);
            now_ns += gap_ns;
            watched.offer(now_ns, size_bytes, ecn_capable);
            ignored.offer(now_ns, size_bytes, ecn_capable);
        }
        prop_assert_eq!(schedule_us(&mut watched), schedule_us(&mut ignored));
    }
}

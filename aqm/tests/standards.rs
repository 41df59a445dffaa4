//! The RFCs' schemes, against hand calculations. A packet of 1000 bytes takes 1 ms.

mod support;

use narrows_aqm::rules::FlowKey;
use narrows_aqm::{DropReason, QueueClass};
use serde_json::{Value, json};
use support::{MS, SECOND, TestLink};

fn settings(buffer: &str, aqm: Value) -> Value {
    json!({ "rate": "8mbit", "packet": "1000B", "buffer": buffer, "aqm": aqm })
}

fn link_with(aqm: Value) -> TestLink {
    TestLink::new(settings("2000p", aqm))
}

fn offer_from(link: &mut TestLink, port: u16, now_ns: u64, count: usize, size_bytes: u32) {
    let address = [10, 0, 0, 1].into();
    link.flow = Some(FlowKey { source: address, destination: address, protocol: 17, ports: Some([port, 9]) });
    (0..count).for_each(|_| link.offer(now_ns, size_bytes, true));
}

fn ports_sent(link: &mut TestLink, until_ns: u64) -> Vec<u16> {
    link.release(until_ns).iter().map(|sent| sent.packet.flow.unwrap().ports.unwrap()[0]).collect()
}

/// Packet n of a burst at time zero starts at n ms, if none is dropped.
fn marked(link: &mut TestLink, until_ns: u64) -> Vec<u64> {
    link.release(until_ns).iter().filter(|sent| sent.packet.marked).map(|sent| sent.packet.number).collect()
}

#[test]
fn codel_signals_after_an_interval_and_then_ever_sooner() {
    // The delay passes 5 ms at 5 ms. The gaps are then 100, 100, 70.7, 57.7 and 50 ms.
    for kind in ["codel", "fq-codel"] {
        let mut link = link_with(json!(kind));
        offer_from(&mut link, 1, 0, 400, 1000);
        assert_eq!(marked(&mut link, SECOND), [105, 205, 276, 334, 384], "{kind}");

        // A drop takes no time on the wire, so each moves the later ones on by a packet.
        let mut link = link_with(json!({ "kind": kind, "ecn": false }));
        offer_from(&mut link, 1, 0, 400, 1000);
        link.release(SECOND);
        assert_eq!(
            Vec::from_iter(link.dropped.iter().map(|(packet, _)| packet.number)),
            [105, 206, 278, 337, 388]
        );
    }
}

#[test]
fn codel_resumes_at_its_last_rate_only_if_that_was_recent() {
    // Four signals followed the first, so the first gap is 100/√4 ms.
    for (start_ms, expected) in [(500, vec![505, 555]), (5000, vec![505])] {
        let mut link = link_with(json!("codel"));
        offer_from(&mut link, 1, 0, 400, 1000);
        link.release(start_ms * MS);
        offer_from(&mut link, 1, start_ms * MS, 180, 1000);
        assert_eq!(marked(&mut link, 9 * SECOND), expected);
    }
}

#[test]
fn pie_scales_its_steps_and_lets_a_burst_pass() {
    let mut link = link_with(json!("pie"));
    offer_from(&mut link, 1, 0, 200, 1000);
    // The delays are 14, 29 and 44 ms, and the steps are divided by 2048, 512 and 128.
    let mut expected = 0.0;
    for (now_ms, step) in [(15, 0.017_375 / 2048.0), (30, 0.0205 / 512.0), (45, 0.022_375 / 128.0)] {
        expected += step;
        assert!((link.snapshot(now_ms * MS).probability.get() - expected).abs() < 1e-12, "{now_ms}");
    }

    let mut link = link_with(json!({ "kind": "pie", "alpha": 100 }));
    (0..300).for_each(|step| link.offer(step * MS / 2, 1000, false));
    assert!(link.dropped.is_empty() && link.snapshot(150 * MS).probability.get() > 0.1);
    // Above a tenth, even what could be marked is dropped.
    (300..400).for_each(|step| link.offer(step * MS / 2, 1000, true));
    assert!(!link.dropped.is_empty() && link.snapshot(200 * MS).counters.marked == 0);
    assert_eq!(link.snapshot(3600 * SECOND).probability.get(), 0.0);
}

#[test]
fn fq_codel_shares_by_bytes_and_serves_a_new_flow_first() {
    let mut link = link_with(json!("fq-codel"));
    offer_from(&mut link, 1, 0, 100, 1000);
    offer_from(&mut link, 2, 0, 400, 250);
    let sent = ports_sent(&mut link, 20 * MS);
    assert_eq!([1, 2].map(|port| sent.iter().filter(|&&from| from == port).count()), [10, 40]);
    offer_from(&mut link, 3, 20 * MS + 1, 1, 100);
    // Only the packet on the wire goes before it.
    assert_eq!(ports_sent(&mut link, 22 * MS)[..2], [1, 3]);
}

#[test]
fn a_full_fq_codel_drops_the_first_half_of_its_longest_queue() {
    let mut link = TestLink::new(settings("12p", json!("fq-codel")));
    offer_from(&mut link, 1, 0, 11, 1000);
    offer_from(&mut link, 2, 0, 3, 1000);
    let dropped = Vec::from_iter(link.dropped.iter().map(|(packet, reason)| (packet.number, *reason)));
    assert_eq!(dropped, [1, 2, 3, 4, 5].map(|number| (number, DropReason::Overflow)));
}

#[test]
fn which_flows_collide_depends_on_the_seed() {
    let collides = |seed| {
        let mut link = TestLink::seeded(settings("99p", json!({ "kind": "fq-codel", "flows": 2 })), seed);
        offer_from(&mut link, 1, 0, 5, 1000);
        offer_from(&mut link, 2, 0, 1, 1000);
        ports_sent(&mut link, SECOND)[5] == 2
    };
    assert!((70..130).contains(&(0..200).filter(|&seed| collides(seed)).count()));
}

#[test]
fn dualpi2_squares_for_classic_and_doubles_for_l4s() {
    let mut link = link_with(json!("dualpi2"));
    offer_from(&mut link, 1, 0, 200, 1000);
    // The head has waited 15 ms, and then 30: p′ is 3·0.015, and then gains 0.15·0.015 + 3·0.015.
    for (now_ms, base) in [(15, 0.045f64), (30, 0.092_25)] {
        assert!((link.snapshot(now_ms * MS).probability.get() - base.powi(2)).abs() < 1e-12);
    }

    // With no integral, a classic queue of 50 ms holds p′ near 0.15.
    let mut link = link_with(json!({ "kind": "dualpi2", "alpha": 0 }));
    offer_from(&mut link, 1, 0, 26, 1000);
    for now_ms in 0..20_000 {
        link.is_l4s = now_ms % 2 == 0;
        link.offer(now_ms * MS, 1000, true);
    }
    let [classic, l4s] =
        link.snapshot(20 * SECOND).queues.unwrap().map(|queue| queue.marked as f64 / queue.arrived as f64);
    assert!(
        (l4s - 0.3).abs() < 0.015 && (classic / (l4s / 2.0).powi(2) - 1.0).abs() < 0.02,
        "{classic} {l4s}"
    );
}

#[test]
fn dualpi2_leaves_classic_a_sixteenth_and_marks_l4s_on_its_own_ramp() {
    let mut link = link_with(json!({ "kind": "dualpi2", "alpha": 0, "beta": 0 }));
    offer_from(&mut link, 1, 0, 200, 1000);
    link.is_l4s = true;
    offer_from(&mut link, 2, 0, 200, 1000);
    let sent = link.release(161 * MS);
    let of = |class| sent.iter().skip(1).filter(move |sent| sent.queue() == Some(class));
    assert_eq!([QueueClass::Classic, QueueClass::L4s].map(|class| of(class).count()), [10, 150]);
    // The first waited 1 ms, halfway up the ramp, and the rest were beyond it.
    assert_eq!(
        [QueueClass::Classic, QueueClass::L4s]
            .map(|class| of(class).filter(|sent| sent.packet.marked).count()),
        [0, 149]
    );
}

#[test]
fn a_change_of_scheme_keeps_each_flow_in_order() {
    let mut link = link_with(json!("taildrop"));
    for (now_ms, kind) in (0..).zip(["fq-codel", "dualpi2", "fq-codel", "pi", "codel", "taildrop"]) {
        (0..20).for_each(|port| offer_from(&mut link, port % 5, now_ms * MS, 1, 1000));
        link.change(now_ms * MS, settings("2000p", json!(kind)));
    }
    let mut sent = link.release(SECOND);
    sent.sort_by_key(|sent| sent.packet.number % 5);
    assert!(sent.len() == 120 && sent.is_sorted_by_key(|sent| (sent.packet.number % 5, sent.packet.number)));
}

#[test]
fn codel_keeps_its_schedule_through_a_change_of_settings() {
    for kind in ["codel", "fq-codel"] {
        let mut link = link_with(json!(kind));
        offer_from(&mut link, 1, 0, 400, 1000);
        link.change(250 * MS, settings("3000p", json!(kind)));
        assert_eq!(marked(&mut link, SECOND), [105, 205, 276, 334, 384], "{kind}");
    }
}

#[test]
fn a_link_that_loses_its_rate_drops_nothing_that_it_can_mark() {
    let mut link = link_with(json!({ "kind": "pi", "kp": 0.01 }));
    offer_from(&mut link, 1, 0, 100, 1000);
    link.change(20 * MS, json!({}));
    offer_from(&mut link, 1, 21 * MS, 100, 1000);
    assert!(link.dropped.is_empty() && !marked(&mut link, SECOND).is_empty());
}

#[test]
fn auto_rests_through_an_outage() {
    let trace: String = (1..=1000).chain(3001..=4000).map(|time_ms| format!("{time_ms}\n")).collect();
    let mut link = TestLink::new(json!({ "trace": trace, "buffer": "1000p", "aqm": "auto" }));
    (0..500).for_each(|step| link.offer(step * 5 * MS / 2, 1500, true));
    let early = link.snapshot(1250 * MS).probability.get();
    (500..1200).for_each(|step| link.offer(step * 5 * MS / 2, 1500, true));
    let late = link.snapshot(3000 * MS).probability.get();
    assert!(late == early && link.dropped.is_empty(), "{late}");
}

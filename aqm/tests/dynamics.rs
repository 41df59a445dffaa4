//! What the laws do to traffic, in virtual time.

mod support;

use std::time::Duration;

use narrows_aqm::algorithm::{Controller, Measurement, pid::Pid};
use narrows_aqm::design::PidGains;
use serde_json::{Value, json};
use support::{MS, SECOND, TestLink};

const LAWS: [&str; 7] = ["red", "pi", "pid", "vrc", "ered", "rem", "state-feedback"];

/// A link of 1000 packets a second.
fn link_with(aqm: Value) -> TestLink {
    TestLink::new(json!({ "rate": "8mbit", "packet": "1000B", "buffer": "100p", "aqm": aqm }))
}

fn flood(link: &mut TestLink, seconds: std::ops::Range<u64>, gap_ns: u64, ecn_capable: bool) {
    for now_ns in (seconds.start * SECOND..seconds.end * SECOND).step_by(gap_ns as usize) {
        link.offer(now_ns, 1000, ecn_capable);
        link.release(now_ns);
    }
}

#[test]
fn pid_follows_a_hand_calculation() {
    let mut pid = Pid::new(PidGains { kp: 0.002, ki: 0.1, kd: 0.0001 }, Duration::ZERO);
    // The terms are 0.02 + 0.01 + 0; 0.06 + 0.04 + 0.2; 0.04 + 0.06 − 0.1; 0.04 + 0.08 + 0.
    for (queue_packets, expected) in [(60.0, 0.03), (80.0, 0.3), (70.0, 0.0), (70.0, 0.12)] {
        let mut seen = Measurement::default();
        (seen.queue_packets, seen.target_packets) = (queue_packets, 50.0);
        assert!((pid.sample(&seen, Duration::from_millis(10)).get() - expected).abs() < 1e-12);
    }
}

#[test]
fn a_long_idle_spell_does_not_slow_the_response() {
    for law in LAWS {
        let [fresh, rested] = [1, 600].map(|idle_s| {
            let mut link = link_with(support::law(law));
            flood(&mut link, idle_s..idle_s + 1, MS / 2, true);
            link.snapshot((idle_s + 1) * SECOND).probability.get()
        });
        assert!(fresh > 0.01 && (fresh - rested).abs() < 1e-3 * fresh, "{law}: {fresh}, {rested}");
    }
}

#[test]
fn a_long_overload_does_not_slow_the_recovery() {
    for law in LAWS {
        let [brief, long] = [120, 400].map(|overload_s| {
            let mut link = link_with(json!(law));
            flood(&mut link, 0..overload_s, MS / 2, true);
            assert!(link.snapshot(overload_s * SECOND).probability.get() > 0.09, "{law}");
            (overload_s..overload_s + 600).position(|second| {
                flood(&mut link, second..second + 1, 10 * MS, true);
                link.snapshot(0).probability.get() == 0.0
            })
        });
        assert!(brief.is_some() && brief == long, "{law}: {brief:?}, {long:?}");
    }
}

#[test]
fn laws_mark_what_they_may_and_drop_the_rest() {
    for law in ["pi", "pid", "vrc", "ered", "rem", "avq", "state-feedback"] {
        let outcome = |aqm: Value, ecn_capable| {
            let mut link = link_with(aqm);
            flood(&mut link, 0..20, MS / 2, ecn_capable);
            let counters = link.snapshot(0).counters;
            (counters.marked > 0, counters.dropped.aqm > 0)
        };
        assert_eq!(outcome(json!(law), true), (true, false), "{law}");
        assert_eq!(outcome(json!(law), false), (false, true), "{law}");
        assert_eq!(outcome(json!({ "kind": law, "ecn": false }), true), (false, true), "{law}");
        // State feedback passes 5% with its first sample.
        let limit = if law == "state-feedback" { "50%" } else { "5%" };
        assert_eq!(outcome(json!({ "kind": law, "drop_above": limit }), true), (true, true), "{law}");
    }
}

#[test]
fn ered_lets_a_flood_through_at_its_utilisation() {
    for weight in [1.0, 0.01] {
        let mut link = link_with(json!({ "kind": "ered", "utilisation": 0.9, "weight": weight }));
        flood(&mut link, 0..10, MS / 7, false);
        let before = link.snapshot(10 * SECOND).counters.sent;
        flood(&mut link, 10..20, MS / 7, false);
        let sent = link.snapshot(20 * SECOND).counters.sent - before;
        // A packet admitted just under the cap is charged in full, so this is exact.
        assert!(sent.abs_diff(9000) <= 10, "{weight}: {sent}");
    }
}

#[test]
fn ered_drains_its_virtual_queue_at_its_own_rate_and_weighs_by_size() {
    let mut link = link_with(json!({ "kind": "ered", "utilisation": 0.5 }));
    (0..400).for_each(|_| link.offer(0, 500, true));
    // The real buffer took 101 of them; the virtual queue took all.
    for (now_ms, expected) in [(0, 200.0), (100, 150.0), (1000, 0.0)] {
        assert!((link.snapshot(now_ms * MS).virtual_queue_packets.unwrap() - expected).abs() < 1e-6);
    }
}

#[test]
fn ereds_average_forgets_an_overload_while_idle() {
    let mut link = link_with(json!({ "kind": "ered", "weight": 0.01 }));
    flood(&mut link, 0..10, MS / 2, true);
    link.offer(20 * SECOND, 1000, true);
    assert_eq!(link.snapshot(0).probability.get(), 0.0);
}

#[test]
fn a_paused_worker_does_not_look_like_an_idle_link() {
    let config = json!({ "rate": "8mbit", "packet": "1000B", "aqm": { "kind": "vrc", "target": "5p" } });
    let config: narrows_aqm::LinkConfig = serde_json::from_value(config).unwrap();
    let mut control = config.build::<support::TestPacket>(1).unwrap().1.unwrap();
    let mut link = link_with(json!("taildrop"));
    flood(&mut link, 0..1, MS / 2, true);
    let stale = link.snapshot(SECOND);
    let before = control.sample(&stale);
    assert!(before.get() > 0.0 && control.sample(&stale) == before);
}

#[test]
fn averaging_delays_ereds_response() {
    // After n arrivals at once b = n, and its average is n − (1 − w)(1 − (1 − w)^n)/w: n − 1 at w = 0.5.
    let aqm = json!({ "kind": "ered", "weight": 0.5, "min": "20p", "min_p": 0.001, "max_rtt": "100ms" });
    let mut link = link_with(aqm);
    (0..121).for_each(|_| link.offer(0, 1000, true));
    // The average is 120, and β/C = 0.01, so p = 0.001·e.
    assert!((link.snapshot(0).probability.get() - 0.001 * std::f64::consts::E).abs() < 1e-9);
}

/// Utilisation and mean queueing delay in milliseconds, under ten ideal Reno flows with ECN.
fn under_reno(rate_mbit: u64, law: &str) -> (f64, f64) {
    const FLOWS: usize = 10;
    let mut link = TestLink::new(json!({ "rate": format!("{rate_mbit}mbit"), "delay": "100ms", "aqm": law }));
    let mut window = [(rate_mbit as f64 * 0.6).max(1.0); FLOWS];
    let (mut in_flight, mut recovers_at, mut owners) = ([0.0; FLOWS], [0; FLOWS], Vec::new());
    let (mut next_send_ns, mut start) = ([0; FLOWS], None);
    let (mut delay_s, mut delivered) = (0.0, 0.0);
    for now_ns in (0..120 * SECOND).step_by(MS as usize / 4) {
        if now_ns == 40 * SECOND {
            (start, delay_s, delivered) = (Some(link.snapshot(now_ns)), 0.0, 0.0);
        }
        let mut feedback: Vec<_> = link.dropped.drain(..).map(|(packet, _)| (packet.number, true)).collect();
        for out in link.release(now_ns) {
            (delay_s, delivered) = (delay_s + out.queueing_delay().as_secs_f64(), delivered + 1.0);
            feedback.push((out.packet.number, out.packet.marked));
        }
        for (number, is_congested) in feedback {
            let flow: usize = owners[number as usize];
            in_flight[flow] -= 1.0;
            if !is_congested {
                window[flow] += window[flow].recip();
            } else if number >= recovers_at[flow] {
                (window[flow], recovers_at[flow]) = ((window[flow] / 2.0).max(1.0), link.offered);
            }
        }
        for flow in 0..FLOWS {
            // Paced a little faster than the window, as Linux does.
            while in_flight[flow] + 1.0 <= window[flow] && next_send_ns[flow] <= now_ns {
                next_send_ns[flow] =
                    next_send_ns[flow].max(now_ns.saturating_sub(MS)) + (8e7 / window[flow]) as u64;
                in_flight[flow] += 1.0;
                owners.push(flow);
                link.offer(now_ns, 1514, true);
            }
        }
    }
    let carried_bytes = link.snapshot(120 * SECOND).carried_bytes - start.unwrap().carried_bytes;
    (carried_bytes * 8.0 / (80e6 * rate_mbit as f64), 1e3 * delay_s / delivered)
}

#[test]
fn every_law_works_at_any_rate_with_no_settings() {
    for rate_mbit in [1, 10, 100] {
        // The default buffer is 250 ms, and tail-drop keeps it more than half full.
        assert!(under_reno(rate_mbit, "taildrop").1 > 125.0);
        for law in LAWS {
            let (utilisation, delay_ms) = under_reno(rate_mbit, law);
            // RED's upper threshold, the longest queue that any law's defaults allow, and a packet.
            let limit_ms = f64::max(45.0, 16.0 * 12.112 / rate_mbit as f64);
            assert!(
                utilisation > 0.85 && delay_ms < limit_ms,
                "{law} at {rate_mbit}: {utilisation}, {delay_ms}"
            );
        }
    }
}

//! Links that share flows: one verdict on them, and joint gains.

use crate::support::{assert_near, plan, simulate};

fn parking_lot(aqm: &str) -> String {
    format!(
        "duration: 70s
warmup: 30s
link: {{ rate: 15mbit, delay: 10ms, packet: 500B, buffer: 1000p, aqm: {{ {aqm}, target: 200p }} }}
links: {{ a: {{}}, b: {{}} }}
flows:
  - &users {{ path: [a, b], rtt: 150ms, tcp: reno, count: 60, start: 0s..5s, ecn: true }}
  - {{ <<: *users, path: [a], rtt: 100ms }}
  - {{ <<: *users, path: [b], rtt: 100ms }}"
    )
}

/// Link `a` is kept 20 packets above its target, and `b` has no queue.
fn listening(gains_of_b: &str) -> String {
    let law = "kind: state-feedback, target: 20p, period: 10ms";
    format!(
        "duration: 30s
link: {{ rate: 10mbit, buffer: 40p }}
links:
  a: {{ aqm: {{ {law}, gains: {{ a: {{}} }} }} }}
  b: {{ aqm: {{ {law}, {gains_of_b} }} }}
flows: [{{ udp: 20mbit, path: [a] }}, {{ udp: 5mbit, path: [b], ecn: true }}]"
    )
}

#[test]
fn packets_bear_out_the_joint_verdict_and_both_links_have_it() {
    for (beta, is_stable) in [(4, true), (16, false)] {
        let (run, _) = simulate(&parking_lot(&format!("kind: vrc, beta: {beta}, gamma: {beta}")));
        assert_eq!(run.stability["a"].predicted, run.stability["b"].predicted);
        for link in run.stability.values() {
            assert_eq!((link.predicted.stable, link.oscillated), (is_stable, !is_stable), "{link:?}");
        }
    }
}

#[test]
fn joint_gains_hold_every_queue_at_its_target() {
    let (run, _) = simulate(&parking_lot("kind: state-feedback, joint: true"));
    assert!(run.scenario["links"]["a"]["aqm"]["gains"]["b"]["queue"].is_number(), "{}", run.scenario);
    for (name, link) in &run.links {
        assert_near(link.queue_mean_packets, 200.0, 0.03);
        assert!(run.stability[name].predicted.stable && !run.stability[name].oscillated);
    }
}

#[test]
fn a_link_signals_by_another_links_queue() {
    let (run, _) = simulate(&listening("gains: { a: { queue: 0.01 }, b: {} }"));
    assert_near(run.links["b"].mark_rate, 0.01 * 20.0, 0.1);
}

#[test]
fn gains_that_do_not_fit_together_are_refused_with_the_cause() {
    for (gains, cause) in [
        ("gains: { a: {} }", "must include the link's own, `b`"),
        ("gains: { b: {}, c: {} }", "`c` is not a link that has `gains` too"),
        ("gains: { b: { queue: 1e300 } }", "numbers from -1e12 to 1e12"),
        ("gains: { b: {} }, joint: false", "cannot be used with `joint: false`"),
        ("gains: { b: { speed: 1 } }", "speed"),
    ] {
        let error = plan(&listening(gains)).unwrap_err();
        assert!(error.contains(cause), "{gains}: {error}");
    }
}

#[test]
fn a_link_that_is_congested_only_later_keeps_its_own_verdict() {
    let link = "rate: 15mbit, packet: 500B, aqm: { kind: pi, target: 200p, kp: 0.002, ki: 0.02 }";
    let late = "tcp: reno, count: 40, ecn: true, start: 2s";
    let [alone, beside] = [
        format!("link: {{ {link} }}, flows: [{{ {late} }}]"),
        format!("links: {{ a: {{ rate: 1mbit, packet: 500B }}, b: {{ {link} }} }}, flows: [{{ tcp: reno, path: [a] }}, {{ {late}, path: [b] }}]"),
    ]
    .map(|rest| simulate(&format!("{{ duration: 3s, warmup: 1s, {rest} }}")).0.stability);
    assert!(!alone["link"].predicted.stable);
    assert_eq!(beside["b"].predicted, alone["link"].predicted);
}

#[test]
fn taps_that_diverge_by_themselves_are_unstable() {
    // p = tap·p[a period ago] + ... has its root at z = tap.
    for (tap, is_stable) in [(-0.5, true), (-1.5, false)] {
        let law = |name| {
            format!(
                "{name}: {{ aqm: {{ kind: state-feedback, target: 200p, period: 10ms, gains: {{ {name}: {{ integral: 1e-4, queue: 1e-4, taps: [{tap}] }} }} }} }}"
            )
        };
        let text = parking_lot("kind: pi").replace("a: {}, b: {}", &format!("{}, {}", law("a"), law("b")));
        let analysis = plan(&text).unwrap().cases[0].scenario.joint_analysis().unwrap();
        assert_eq!(analysis.clusters()[0].is_stable(), is_stable);
    }
}

#[test]
fn a_slightly_faster_link_is_no_bottleneck_and_a_flooded_one_is_named() {
    let analysis = |rest: &str| {
        let text = format!(
            "{{ link: {{ aqm: pi }}, links: {{ a: {{ rate: 10mbit }}, b: {{ rate: 10.001mbit }} }}, flows: [{rest}] }}"
        );
        plan(&text).unwrap().cases[0].scenario.joint_analysis().unwrap()
    };
    assert!(analysis("{ tcp: reno, count: 10 }").why_unjudged(1).unwrap().contains("`b` is no bottleneck"));
    let flooded = analysis("{ tcp: reno, count: 10, path: [a] }, { udp: 30mbit, path: [a] }");
    assert_eq!(flooded.clusters()[0].doubts, ["traffic that does not slow down fills `a`"]);
}

#[test]
fn joint_gains_with_too_many_taps_are_refused_when_the_file_is_read() {
    let error = plan(
        "{ link: { rate: 15mbit, expect: { rtt: 20ms }, aqm: { kind: state-feedback, joint: true, period: 1ms } }, links: { a: {}, b: {} },
           flows: [{ tcp: reno, count: 10, rtt: 220ms }] }",
    );
    let error = error.unwrap_err();
    assert!(error.contains("give a longer `period`"), "{error}");
}

#[test]
fn a_lone_link_whose_expectation_is_wrong_gets_a_doubt() {
    for (rtt_ms, doubts) in [(20, 1), (100, 0)] {
        let text = format!(
            "{{ links: {{ a: {{ rate: 10mbit, aqm: pi, expect: {{ flows: 10, rtt: {rtt_ms}ms }} }} }}, flows: [{{ tcp: reno, count: 10, rtt: 100ms }}] }}"
        );
        let analysis = plan(&text).unwrap().cases[0].scenario.joint_analysis().unwrap();
        assert_eq!(analysis.clusters()[0].doubts.len(), doubts);
    }
}

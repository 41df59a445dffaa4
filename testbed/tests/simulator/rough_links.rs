//! Links that pause or are flooded: the guard, the verdicts, and `auto`.

use narrows_testbed::results::Run;
use narrows_testbed::scenario::BUILT_IN;

use crate::support::{assert_near, simulate, simulate_all};

/// Runs `scenario` with `TRACE` for a trace that has one opportunity at each of these times.
fn on_trace(times_ms: impl Iterator<Item = u32>, scenario: &str) -> Run {
    let trace = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&trace, String::from_iter(times_ms.map(|time_ms| format!("{time_ms}\n")))).unwrap();
    simulate(&scenario.replace("TRACE", trace.path().to_str().unwrap())).0
}

#[test]
fn in_steady_congestion_the_guard_rests() {
    let results = simulate_all(
        "{ duration: 40s, warmup: 15s, link: { rate: 15mbit, packet: 500B }, flows: [{ tcp: reno, count: 60, start: 0s..5s, ecn: true }],
           vary: { link.aqm: [red, pi, pid, vrc, ered, rem, avq, state-feedback, pie, dualpi2, auto] } }",
    );
    assert_eq!(Vec::from_iter(results.runs.iter().map(|run| run.link.guarded_s)), [None; 11]);
}

#[test]
fn a_law_that_starves_its_link_is_named_unless_the_guard_frees_it() {
    let [guarded, bare] = [true, false].map(|guard| {
        let scenario = format!(
            "{{ duration: 46s, warmup: 16s, link: {{ trace: TRACE, aqm: pi, guard: {guard} }}, flows: [{{ tcp: cubic, count: 2, rtt: 50ms }}] }}"
        );
        on_trace((1..=5000).chain(10_001..=46_000), &scenario)
    });
    assert!(guarded.link.utilisation > Some(0.8) && guarded.warnings.is_empty(), "{guarded:?}");
    assert!(bare.link.utilisation < Some(0.1), "{bare:?}");
    assert!(bare.warnings.iter().any(|text| text.contains("signalled heavily on an idle link")), "{bare:?}");
}

#[test]
fn an_outage_is_named_and_nothing_else_is_blamed() {
    for (gap_ms, aqm, span) in
        [(3000..30_000, "taildrop", "from 3.0 s to 20.0 s"), (6000..11_000, "auto", "from 6.0 s to 11.0 s")]
    {
        let scenario = format!(
            "{{ duration: 20s, warmup: 5s, link: {{ trace: TRACE, aqm: {aqm} }}, flows: [{{ tcp: cubic, count: 2, rtt: 50ms, ecn: true }}] }}"
        );
        let run = on_trace((1..=31_000).filter(|time_ms| !gap_ms.contains(time_ms)), &scenario);
        let [warning] = &run.warnings[..] else { panic!("{:?}", run.warnings) };
        assert!(run.valid && warning.contains("outage") && warning.contains(span), "{warning}");
    }
}

#[test]
fn auto_rides_out_a_handover_as_codel_does() {
    let [auto, codel] = ["auto", "codel"].map(|aqm| {
        let scenario = format!(
            "{{ duration: 49s, warmup: 4s, link: {{ trace: TRACE, aqm: {aqm} }}, flows: [{{ tcp: cubic, count: 2, rtt: 50ms }}] }}"
        );
        let open_ms = (1..=15_000).filter(|time_ms| !(5000..5100).contains(time_ms));
        on_trace(open_ms.flat_map(|time_ms| [time_ms; 4]), &scenario).link
    });
    assert!(auto.utilisation >= codel.utilisation && auto.drop_rate <= codel.drop_rate, "{auto:?} {codel:?}");
}

#[test]
fn auto_is_as_steady_as_dualpi2_with_dctcp_small_windows_and_a_flood_of_ecn() {
    for flows in [
        "{ tcp: dctcp, count: 4, rtt: 40ms, start: 0s..5s }",
        "{ tcp: cubic, count: 30, rtt: 40ms, start: 0s..5s, ecn: true }",
        "{ tcp: cubic, count: 100, rtt: 40ms, start: 0s..5s, ecn: true }",
        "{ udp: 12mbit, rtt: 40ms, ecn: true }",
    ] {
        let results = simulate_all(&format!(
            "{{ duration: 60s, warmup: 30s, link: {{ rate: 10mbit }}, flows: [{flows}], vary: {{ link.aqm: [auto, dualpi2] }} }}"
        ));
        let [auto, dual] = [0, 1].map(|run| &results.runs[run].link);
        assert_near(auto.utilisation.unwrap(), 1.0, 0.01);
        assert_near(auto.delay_mean_ms, 15.0, 1.0 / 3.0);
        assert!(auto.delay_p99_ms <= dual.delay_p99_ms + 5.0, "{flows}: {auto:?} {dual:?}");
        assert!(dual.drop_rate > 0.0 || auto.drop_rate == 0.0, "{flows}: {auto:?}");
    }
}

#[test]
fn an_outage_excuses_the_other_links_of_its_flows() {
    let run = on_trace(
        (1..=3000).chain(30_000..=31_000),
        "{ duration: 20s, warmup: 5s, links: { a: { trace: TRACE }, b: { rate: 10mbit } }, flows: [{ tcp: reno, rtt: 50ms, ecn: true }] }",
    );
    assert!(
        run.valid && run.warnings.len() == 1 && run.warnings[0].contains("`a` had an outage"),
        "{:?}",
        run.warnings
    );
}

#[test]
fn the_guard_leaves_the_price_of_a_full_link_alone() {
    let plants = BUILT_IN.iter().find(|scenario| scenario.name == "hammouri-plants").unwrap();
    // Of 290 s, in which plants come and go.
    assert!(simulate(plants.source).0.link.guarded_s < Some(1.0));
}

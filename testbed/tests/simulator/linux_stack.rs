//! Linux's stack on whole links. `bench/tests` sets it beside the lab.

use narrows_testbed::results::Results;
use narrows_testbed::scenario::{BUILT_IN, Stack};
use narrows_testbed::sim::Simulator;

use crate::support::{assert_near, plan, simulate, simulate_all};

#[test]
fn the_papers_controls_default_to_ns2_and_the_rest_to_linux() {
    let names = "reno, newreno, highspeed, scalable, cubic, dctcp, bbr";
    let results = simulate_all(&format!(
        "{{ duration: 2s, link: {{ rate: 1mbit }}, flows: [{{ tcp: reno }}], vary: {{ flows.0.tcp: [{names}] }} }}"
    ));
    let stacks = Vec::from_iter(results.runs.iter().map(|run| run.groups[0].stack.as_deref().unwrap()));
    assert_eq!(stacks, ["ns2", "ns2", "ns2", "ns2", "linux", "linux", "linux"]);
}

#[test]
fn only_the_papers_scenarios_are_on_ns2() {
    for built_in in BUILT_IN {
        let is_papers =
            ["park-", "hammouri-", "kim-", "liu-"].iter().any(|paper| built_in.name.starts_with(paper));
        let cases = plan(built_in.source).unwrap().cases;
        let mut stacks = cases.iter().flat_map(|case| &case.scenario.flows).filter_map(|group| group.stack);
        assert!(stacks.all(|stack| (stack == Stack::Ns2) == is_papers), "{}", built_in.name);
    }
}

#[test]
fn a_released_sweep_resumes_unless_its_sender_has_changed() {
    for engine in ["lab", "sim"] {
        let path = format!("{}/../cli/tests/format-1/{engine}/summary.json", env!("CARGO_MANIFEST_DIR"));
        let stored: Results = serde_json::from_str(&std::fs::read_to_string(path).unwrap()).unwrap();
        assert_eq!(plan(&stored.source).unwrap().fingerprint(), stored.fingerprint);
    }
    let resumes = |tcp: &str, engine| {
        let plan = plan(&format!("{{ link: {{ rate: 1mbit }}, flows: [{{ tcp: {tcp} }}] }}")).unwrap();
        Results::new(&plan, engine).fingerprint == plan.fingerprint()
    };
    assert!(
        resumes("reno", Simulator::ENGINE) && resumes("cubic", "lab") && !resumes("cubic", Simulator::ENGINE)
    );
}

#[test]
fn a_lost_syn_costs_a_second_and_the_ns2_stack_warns_that_it_takes_three() {
    // RFC 6298's first timeout, or ns-2's, and then a round trip and a half, with 0.9 ms on the link.
    let results = simulate_all(
        "{ duration: 300s, warmup: 10s, link: { rate: 10mbit, loss: 2% }, vary: { flows.0.stack: [linux, ns2] },
           flows: [{ tcp: reno, count: 5, rtt: 20ms, size: 1kB, pause: 100ms }] }",
    );
    for (run, expected_ms) in results.runs.iter().zip([1031.0, 3031.0]) {
        assert_near(run.groups[0].transfers.as_ref().unwrap().p99_ms, expected_ms, 0.002);
        assert_eq!(
            run.warnings.iter().any(|warning| warning.contains("add `stack: linux`")),
            expected_ms > 3000.0
        );
    }
}

#[test]
fn a_short_transfer_takes_the_time_worked_out_by_hand() {
    // A 66-byte SYN, then windows of ten and twenty packets of 1 ms each. The 25th is the 15th of its window, whose
    // first goes when the first ACK comes: 100.066 + 101 + 15 + 50 ms.
    let (run, _) = simulate(
        "{ duration: 1s, warmup: 0s, probe: false, link: { rate: 8mbit, packet: 1000B },
           flows: [{ tcp: cubic, rtt: 100ms, size: 23350B, pause: 1s }] }",
    );
    assert_eq!(run.groups[0].transfers.as_ref().unwrap().p50_ms, 266.066);
}

#[test]
fn one_cubic_flow_on_a_long_path_does_what_it_did_in_the_lab() {
    let results = simulate_all(
        "{ duration: 120s, warmup: 30s, repeats: 3, link: { rate: 20mbit }, flows: [{ tcp: cubic, rtt: 300ms, start: 0s..2s }],
           vary: { link.aqm: [auto, pie, dualpi2] } }",
    );
    for (case, (utilisation, delay_ms)) in
        results.cases.iter().zip([(0.963, 10.2), (0.742, 4.7), (0.733, 2.8)])
    {
        let error = |key: &str, real: f64| (case.estimates[key].mean - real).abs();
        assert!(
            error("utilisation", utilisation) <= 0.05 && error("delay_mean_ms", delay_ms) <= 3.0,
            "{case:?}"
        );
    }
}

#[test]
fn hystart_ends_slow_start_before_a_deep_buffer_overflows() {
    let results = simulate_all(
        "{ duration: 3s, warmup: 0s, link: { rate: 20mbit, buffer: 200ms }, flows: [{ stack: linux, rtt: 40ms }],
           vary: { flows.0.tcp: [cubic, reno] } }",
    );
    let [cubic, reno] = [0, 1].map(|run| &results.runs[run].link);
    assert!(
        cubic.dropped.total() == 0 && cubic.utilisation > Some(0.9) && reno.dropped.total() > 100,
        "{cubic:?} {reno:?}"
    );
}

#[test]
fn bbr_keeps_a_deep_buffer_empty_and_shrinks_to_four_segments_every_ten_seconds() {
    let (run, series) = simulate(
        "{ duration: 35s, warmup: 5s, link: { rate: 20mbit, buffer: 1s }, flows: [{ tcp: bbr, rtt: 100ms }] }",
    );
    assert!(run.link.utilisation > Some(0.95) && run.link.delay_mean_ms < 10.0, "{:?}", run.link);
    let mut probes_s =
        Vec::from_iter(series.flows.iter().filter(|row| row.window_packets == Some(4)).map(|row| row.time_s));
    probes_s.dedup_by(|later, earlier| *later - *earlier < 1.0);
    assert_eq!(probes_s.len(), 3, "{probes_s:?}");
    probes_s.windows(2).for_each(|pair| assert_near(pair[1] - pair[0], 10.4, 0.04));
}

#[test]
fn bbr_ignores_marks_and_light_loss() {
    let (run, _) = simulate(
        "{ duration: 20s, link: { rate: 20mbit, loss: 2%, aqm: codel }, flows: [{ tcp: bbr, count: 3, rtt: 40ms, ecn: true }] }",
    );
    assert!(run.link.utilisation > Some(0.95) && run.link.mark_rate > 0.02, "{:?}", run.link);
}

#[test]
fn an_access_link_holds_any_control_to_its_rate() {
    let results = simulate_all(
        "{ duration: 8s, warmup: 3s, probe: false, link: { rate: 50mbit }, flows: [{ stack: linux, rtt: 20ms, access: 5mbit }],
           vary: { flows.0.tcp: [reno, cubic, bbr] } }",
    );
    results.runs.iter().for_each(|run| assert_near(run.link.throughput_mbit_s, 5.0, 0.02));
}

#[test]
fn no_queue_stands_on_an_access_link() {
    // A packet takes 8 ms there, and 0.8 ms on the link.
    let (_, series) = simulate(
        "{ duration: 20s, link: { rate: 10mbit, packet: 1000B }, flows: [{ tcp: cubic, rtt: 20ms, access: 1mbit, delayed_ack: false }] }",
    );
    assert_near(series.flows.last().unwrap().rtt_ms.unwrap(), 28.8, 0.01);
}

#[test]
fn pacing_alone_does_not_end_slow_start() {
    let results = simulate_all(
        "{ duration: 3s, warmup: 0s, link: { rate: 100mbit }, flows: [{ stack: linux, rtt: 100ms, access: 1gbit, size: 5MB, pause: 9s }],
           vary: { flows.0.tcp: [cubic, reno] } }",
    );
    let [cubic_ms, reno_ms] =
        [0, 1].map(|run| results.runs[run].groups[0].transfers.as_ref().unwrap().p50_ms);
    assert_near(cubic_ms, reno_ms, 0.05);
}

#[test]
fn a_setting_for_the_other_stack_gets_a_warning() {
    let (run, _) =
        simulate("{ duration: 2s, link: { rate: 1mbit }, flows: [{ tcp: cubic, small_window: ns2 }] }");
    assert!(run.valid && run.warnings[0].contains("add `stack: ns2`"), "{:?}", run.warnings);
}

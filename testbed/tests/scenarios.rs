//! Scenarios, results and reports, with an engine that makes nothing but numbers.

use std::time::Duration;

use narrows_formats::Sample;
use narrows_formats::yaml::Document;
use narrows_testbed::lab::Lab;
use narrows_testbed::report::Report;
use narrows_testbed::results::{FlowSample, Folder, FolderError, Observation, Results, Run, labels};
use narrows_testbed::scenario::{BUILT_IN, Overrides, Plan, Scenario};
use narrows_testbed::sweep::{Engine, sweep};

const BASE: &str = "duration: 10s\nwarmup: 2s\nlink: { rate: 10mbit, aqm: vrc }\nflows: [{ tcp: reno, count: 2, ecn: true }]\n";

fn plan_with(text: &str, overrides: &Overrides) -> Result<Plan, String> {
    let document = Document::parse("s.yaml", text);
    document
        .and_then(|document| Plan::new(&document, overrides, Lab::check))
        .map_err(|error| error.to_string())
}

fn plan(text: &str) -> Plan {
    plan_with(text, &Overrides::default()).unwrap()
}

fn case_labels(plan: &Plan) -> Vec<String> {
    labels(plan.cases.iter().map(|case| &case.settings))
}

#[test]
fn every_built_in_scenario_takes_any_list_of_aqms() {
    let mut overrides = Overrides::default();
    overrides.aqms = vec!["pid".parse().unwrap(), "vrc".parse().unwrap()];
    for scenario in BUILT_IN {
        if scenario.name == "l4s" {
            let refusal = plan_with(scenario.source, &overrides).unwrap_err();
            assert!(refusal.contains("flows.0.l4s: is only for UDP in the lab"), "{refusal}");
            continue;
        }
        assert!(plan(scenario.source).cases[0].scenario.title.is_some());
        // One that varies its own AQM's keys is about that AQM.
        if scenario.source.contains("link.aqm.") {
            continue;
        }
        let cases = plan_with(scenario.source, &overrides).unwrap().cases;
        let mut kinds: Vec<_> =
            cases.iter().map(|case| case.scenario.bottlenecks()[0].1.aqm.as_ref().unwrap().kind()).collect();
        kinds.dedup();
        assert_eq!(kinds, ["pid", "vrc"], "{}", scenario.name);
        // An AQM that the scenario has keeps its settings.
        assert_eq!(
            cases.last().unwrap().settings["link.aqm"]["alpha"] == 0.0003,
            ["park-2", "park-3"].contains(&scenario.name)
        );
    }
}

#[test]
fn vary_makes_every_combination_and_overrides_win() {
    let text = format!("{BASE}repeats: 2\nvary:\n  link.aqm.target: [5ms, 20ms]\n  link.aqm: [pi, vrc]\n");
    let varied = plan(&text);
    let expected =
        ["5ms, pi", "5ms, vrc", "20ms, pi", "20ms, vrc"].map(|rest| format!("link.aqm.target {rest}"));
    assert_eq!(case_labels(&varied), expected);
    assert_eq!(narrows_formats::yaml::to_json(&varied.cases[2].scenario)["link"]["aqm"]["target"], "20ms");
    assert_eq!(varied.runs().iter().map(|run| run.1).collect::<Vec<_>>(), [1, 1, 1, 1, 2, 2, 2, 2]);

    let mut overrides = Overrides::default();
    overrides.settings =
        [("link.aqm.target", "9ms"), ("vary.flows.0.count", "[3]")].map(|(k, v)| (k.into(), v.into())).into();
    let changed = plan_with(&text, &overrides).unwrap();
    assert_eq!(case_labels(&changed), ["flows.0.count 3, pi", "flows.0.count 3, vrc"]);
    assert_eq!(changed.cases[0].settings["link.aqm"]["target"], "9ms");
    assert_ne!(changed.fingerprint(), varied.fingerprint());
    assert_eq!(plan(&format!("# A comment.\n{text}")).fingerprint(), varied.fingerprint());
}

#[test]
fn draws_follow_the_documented_generator() {
    // With seed 1 its first value is 115541394, out of 2³¹ − 1.
    let scenario = plan(&BASE.replace("count: 2", "count: 2, rtt: 50ms..150ms")).cases.remove(0).scenario;
    let flows = scenario.draw_flows(1);
    assert!((flows[0].rtt.seconds() - (0.05 + 0.1 * 115_541_394.0 / 2_147_483_647.0)).abs() < 1e-9);
    assert!(flows[0].rtt != flows[1].rtt && flows != scenario.draw_flows(2));
}

#[test]
fn one_seed_says_nothing_of_the_next() {
    let scenario = plan(&BASE.replace("count: 2", "rtt: 0s..1s")).cases.remove(0).scenario;
    let draws: Vec<_> = (1..=2000).map(|seed| scenario.draw_flows(seed)[0].rtt.seconds() - 0.5).collect();
    // The standard error of this correlation is 0.022.
    let correlation = 12.0 * draws.windows(2).map(|pair| pair[0] * pair[1]).sum::<f64>() / 2000.0;
    assert!(correlation.abs() < 0.07, "{correlation}");
}

#[test]
fn the_way_back_has_the_links_packet_but_not_its_delay() {
    let text = "link: { rate: 1mbit, delay: 50ms, packet: 500B }\nflows: [{ tcp: reno, direction: reverse, count: 0 }]\n";
    for text in [text.to_owned(), format!("{text}reverse: {{ rate: 2mbit }}")] {
        let scenario = plan(&text).cases.remove(0).scenario;
        assert_eq!(
            (scenario.reverse.unwrap().packet_bytes(), scenario.flows[0].rtt.unwrap().to_string()),
            (500, "50ms".into())
        );
    }
}

#[test]
fn flows_that_come_and_go_are_compared_while_they_run_together() {
    // The first has 8 Mbit/s alone from 2 s to 6 s, then both have 4.
    let case = &plan(&BASE.replace("count: 2, ecn: true }", "}, { tcp: reno, start: 6s }")).cases[0];
    let mut seen = Observation::default();
    seen.received_bytes = vec![6_000_000, 2_000_000];
    for (second, flow) in
        (1..=10).flat_map(|second| (0..=usize::from(second > 6)).map(move |flow| (second, flow)))
    {
        let mut row = FlowSample::default();
        (row.time_s, row.flow, row.goodput_mbit_s) =
            (second.into(), flow, if second > 6 { 4.0 } else { 8.0 });
        seen.series.flows.push(row);
    }
    let (run, _) = Run::assess(1, case, 1, seen);
    assert_eq!(
        (run.jain_index, run.groups[0].goodput_mbit_s, run.groups[1].goodput_mbit_s),
        (Some(1.0), 6.0, 2.0)
    );
    assert_eq!(run.flows[1].goodput_mbit_s, Some(4.0));
}

#[test]
fn gains_are_designed_for_the_fewest_flows_and_the_longest_round_trip() {
    let park = BUILT_IN.iter().find(|scenario| scenario.name == "park-2").unwrap();
    let expect = plan(park.source).cases.remove(0).scenario.link.expect.unwrap();
    assert_eq!((expect.flows, expect.rtt.unwrap().to_string().as_str()), (Some(50), "150ms"));
}

#[test]
fn a_bad_scenario_gets_its_line_key_and_rule() {
    let flow = |settings: &str| {
        format!("link: {{ rate: 1mbit }}\nflows:\n  - {{ tcp: reno }}\n  - {{ {settings} }}\n")
    };
    for (text, expected) in [
        (flow("count: 2"), ":4: flows.1.tcp: a flow needs either"),
        (flow("tcp: 'a b'"), ":4: flows.1.tcp: must name a congestion control"),
        (flow("udp: 1mbit, size: 1kB"), ":4: flows.1.size: is only for TCP"),
        (flow("tcp: reno, rtt: 9ms..1ms"), ":4: flows.1.rtt: `9ms..1ms` must have the shorter time first"),
        (flow("tcp: reno, start: 5s, stop: 5s"), ":4: flows.1.stop: must be after"),
        (flow("tcp: reno, start: 2min"), ":4: flows.1.start: must be before"),
        (flow("tcp: reno, count: 2000"), ":2: flows: may number at most 2000 in the lab"),
        (BASE.replace("rate: 10mbit, aqm: vrc", ""), ":3: link.rate: is needed"),
        (
            BASE.replace("aqm: vrc", "jitter: 51ms"),
            ":3: link.jitter: must be at most the shortest one-way delay, 50ms",
        ),
        (BASE.replace("rate: 10mbit", "trace: absent"), ":3: link.trace: absent: cannot be read"),
        (BASE.replace("2s", "10s"), ":2: warmup: must be shorter"),
        (format!("{BASE}varry:"), ":5: varry: unknown key; did you mean `vary`?"),
        (format!("{BASE}vary:\n  link.rat: [1mbit]"), ":6: link.rat: unknown key; did you mean `rate`?"),
        (format!("{BASE}vary:\n  link.rate:\n    - 1mbit\n    - 2"), ":8: link.rate: `2` needs a unit"),
        (
            format!("{BASE}vary:\n  flows.1.count: [1]"),
            ":6: flows.1.count: `1` is not a position in a list of 1",
        ),
        (format!("{BASE}vary:\n  link.aqm: []"), ":5: vary: `link.aqm` needs at least one value"),
        (format!("{BASE}vary:\n  link.aqm: [pi, pi]"), ":5: vary: lists a value twice"),
        (format!("{BASE}repeats: 4000000000"), "more than the limit of 10000 runs"),
    ] {
        let error = plan_with(&text, &Overrides::default()).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

/// A full link whose two flows get 1 and 3 times `seed` Mbit/s over the 8 s measured.
fn healthy(seed: u64) -> Observation {
    let mut seen = Observation::default();
    seen.received_bytes = vec![1_000_000 * seed, 3_000_000 * seed];
    (seen.link.utilisation, seen.link.ecn_capable) = (Some(1.0), 1000);
    seen.link.delay_percentiles_ms = (0..=100).map(f64::from).collect();
    for step in 1..=40 {
        let (mut link, mut flow) = (Sample::default(), FlowSample::default());
        (link.time_s, link.port, link.sent) = (f64::from(step) / 4.0, "link".to_owned(), 10);
        (link.delay_mean_ms, flow.time_s, flow.goodput_mbit_s) =
            (Some(step.into()), link.time_s, (step % 7).into());
        seen.series.link.push(link);
        seen.series.flows.push(flow);
    }
    seen
}

#[test]
fn a_run_judges_itself() {
    type Spoil = fn(&mut Observation);
    let case = &plan(BASE).cases[0];
    let (run, _) = Run::assess(1, case, 1, healthy(1));
    assert_eq!(
        (run.valid, run.warnings.len(), run.goodput_mbit_s, run.jain_index),
        (true, 0, 4.0, Some(0.8))
    );
    let cases: [(Spoil, bool, &str); 8] = [
        (|seen| seen.link.lateness_max_ms = 5000.0, false, "5000.0 ms at most"),
        (|seen| seen.series.transfers.push(Default::default()), true, "was unfinished"),
        (|seen| seen.reverse.unintended_loss = 1, false, "unintended loss: 1 packets on `reverse`"),
        (|seen| seen.link.lateness_p99_ms = 11.0, true, "11.0 ms at the 99th percentile"),
        (
            |seen| (seen.link.lateness_p50_ms, seen.link.lateness_p99_ms) = (11.0, 12.0),
            false,
            "the router was late",
        ),
        (|seen| seen.link.ecn_capable = 0, false, "no ECN-capable packets"),
        (
            |seen| seen.series.link[32..].iter_mut().for_each(|row| row.probability = 1.0),
            true,
            "saturated for 25%",
        ),
        (|seen| seen.link.utilisation = Some(0.5), true, "`link` never filled"),
    ];
    for (spoil, is_valid, expected) in cases {
        let mut seen = healthy(1);
        spoil(&mut seen);
        let (run, _) = Run::assess(1, case, 1, seen);
        assert!(
            run.valid == is_valid && run.warnings.len() == 1 && run.warnings[0].contains(expected),
            "{:?}",
            run.warnings
        );
    }
}

struct Numbers;

impl Engine for Numbers {
    type Error = FolderError;

    fn run(
        &self,
        _: &Scenario,
        seed: u64,
        _: &(dyn Fn(Duration) + Sync),
    ) -> Result<Observation, FolderError> {
        let mut seen = healthy(seed);
        seen.link.unintended_loss = u64::from(seed == 4);
        Ok(seen)
    }
}

fn sweep_into(path: &std::path::Path, plan: &Plan, overwrite: bool) -> Result<Results, FolderError> {
    let (folder, mut results) = Folder::claim(path, Results::new(plan, "numbers"), overwrite)?;
    sweep(plan, &Numbers, std::num::NonZeroUsize::MIN, &mut results, Some(&folder), |_| {})?;
    Ok(results)
}

#[test]
fn estimates_leave_out_invalid_runs_and_a_folder_is_not_overwritten_unasked() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("notes.csv"), "mine").unwrap();
    let results = sweep_into(folder.path(), &plan(&format!("{BASE}repeats: 4")), false).unwrap();
    // 4, 8 and 12: the half-width is 4.303 × 4/√3.
    assert_eq!(
        (results.cases[0].valid_runs, results.cases[0].show("goodput_mbit_s", 1.0, 2).as_str()),
        (3, "8.00 ± 9.94")
    );
    assert!(matches!(sweep_into(folder.path(), &plan(BASE), false), Err(FolderError::Occupied(_))));
    assert_eq!(Folder::open(folder.path()).unwrap().1, results);
    assert_eq!(sweep_into(folder.path(), &plan(BASE), true).unwrap().runs.len(), 1);
    assert!(!folder.path().join("004-link.csv").exists() && folder.path().join("notes.csv").exists());
}

#[test]
fn a_report_merges_folders_and_keeps_names_as_text() {
    let parent = tempfile::tempdir().unwrap();
    let folders = ["<i>one", "two"].map(|name| parent.path().join(name));
    let text = BASE.replace("tcp:", "name: '<script>&', tcp:")
        + "title: <script>\nvary: { link.rate: [5mbit, 10mbit], link.loss: [0, 1%] }";
    folders.iter().for_each(|folder| drop(sweep_into(folder, &plan(&text), false).unwrap()));
    let report = Report::draw(&folders).unwrap();
    let page = report.page();
    let (content, _library) = page.rsplit_once("<h2>Source</h2>").unwrap();
    assert!(["<script>", "<i>", "src=", "href="].iter().all(|markup| !content.contains(markup)));
    assert!(page.contains("&lt;i&gt;one: 5 Mbit/s") && page.contains("two: 10 Mbit/s"));
    let own_plot = parent.path().join("r-plots/mine.svg");
    narrows_testbed::results::write_atomically(&own_plot, b"<svg/>").unwrap();
    report.save(&parent.path().join("r.html")).unwrap();
    assert!(own_plot.exists());
    for (plot, axis) in [
        ("delay-cdf-1", "Queueing delay (ms)"),
        ("goodput-delay-1", "Goodput (Mbit/s)"),
        ("jain-index", "index (0 to 1)"),
        ("key-1-goodput_mbit_s-1", "Loss (%)"),
        ("key-2-goodput_mbit_s-1", "Rate (Mbit/s)"),
        ("case-4-throughput", "Time (s)"),
    ] {
        let svg = std::fs::read_to_string(parent.path().join(format!("r-plots/{plot}.svg"))).unwrap();
        assert!(svg.contains(axis) && page.contains(&svg), "{plot}");
    }
    for empty in ["key-1-drop_rate-1", "case-4-probability"] {
        assert!(!parent.path().join(format!("r-plots/{empty}.svg")).exists(), "{empty}");
    }
}

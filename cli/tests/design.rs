//! `narrows design`, and the warnings that other commands take from it.

use std::process::{Command, Output};

use serde_json::Value;

const LINK: &str = "--rate 15mbit --packet 500B --flows 60 --rtt 246ms";

fn narrows(line: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_narrows")).args(line.split(' ')).output().unwrap()
}

fn check(text: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let output = narrows(&format!("check {}", file.path().display()));
    assert!(output.status.success(), "{text}: {output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn the_json_has_the_gains_the_verdict_and_the_limits() {
    let output = narrows(&format!("design pi {LINK} --model second-order --kp 1.819e-5 --ki 9.6e-6 --json"));
    let found: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        (&found["stable"], &found["kp"], &found["rightmost_root"][1]),
        (&true.into(), &1.819e-5.into(), &0.0.into())
    );
    for (value, expected) in [
        (&found["kp_max"], 1.860_013e-4),
        (&found["ki_max"], 7.518_592e-5),
        (&found["rightmost_root"][0], -0.524_42),
    ] {
        assert!((value.as_f64().unwrap() / expected - 1.0).abs() < 1e-5, "{found}");
    }
}

#[test]
fn every_design_can_be_pasted_under_a_port_and_plotted() {
    let folder = tempfile::tempdir().unwrap();
    for kind in narrows_aqm::design::Analysis::KINDS {
        let plot = folder.path().join(kind);
        let text =
            String::from_utf8(narrows(&format!("design {kind} {LINK} --plot {}", plot.display())).stdout)
                .unwrap();
        let indented: String = text.lines().map(|line| format!("    {line}\n")).collect();
        assert_eq!(check(&format!("ports:\n  a:\n  b:\n    rate: 15mbit\n    packet: 500B\n{indented}")), "");
        assert!(
            text.contains("  stable (")
                && std::fs::read_to_string(plot).unwrap().matches("<svg").count() == 4,
            "{text}"
        );
    }
}

#[test]
fn unstable_gains_get_a_warning_whose_suggestion_gets_none() {
    for aqm in [
        "{ kind: pi, ki: 0.1 }",
        "{ kind: vrc, alpha: 0.01 }",
        "{ kind: ered, xi: 3 }",
        "{ kind: rem, alpha: 1 }",
        "{ kind: red, min: 5p, max: 15p, weight: 0.0005 }",
        "{ kind: state-feedback, decay: 2, predictor: false }",
    ] {
        let router = |aqm: &str| check(&format!("ports: {{ a: , b: {{ rate: 20mbit, aqm: {aqm} }} }}"));
        let warning = router(aqm);
        assert!(warning.contains("predicted unstable for 10 flows"), "{aqm}: {warning}");
        assert_eq!(router(warning.split("`aqm: ").nth(1).unwrap().split('`').next().unwrap()), "");
        assert!(
            check(&format!("link: {{ rate: 20mbit, aqm: {aqm} }}\nflows: [{{ tcp: reno, count: 10 }}]"))
                .contains("unstable")
        );
    }
}

#[test]
fn a_window_under_two_is_warned_of() {
    let output = narrows("design vrc --rate 10mbit --packet 1000B --flows 100 --rtt 100ms");
    assert!(String::from_utf8(output.stderr).unwrap().contains("window is 1.25 packets"));
}

#[test]
fn absurd_input_exits_with_2_and_its_cause() {
    for (line, expected) in [
        ("pi --rate 1mbit --flows 0 --rtt 1s".to_owned(), "flows: must be from 1"),
        ("pi --rate 1mbit --flows -3 --rtt 1s".to_owned(), "--flows"),
        ("pi --rate 1mbit --flows 1 --rtt 0s".to_owned(), "rtt: must be from"),
        ("pi --rate 1mbit --flows 1 --rtt 1s --packet 0B".to_owned(), "packet: must be from"),
        (format!("pi {LINK} --kp -1"), "kp: must be a number from 0"),
        (format!("vrc {LINK} --alpha nan"), "alpha"),
        (format!("pid {LINK} --kd inf"), "kd"),
        (format!("pi {LINK} --xi 1"), "xi: unknown key"),
        (format!("rem {LINK} --phi 1"), "phi: must be above 1"),
        (format!("price {LINK} --plant {{\"k\":0.01}}"), "plant.k: times `b` must be above `a`"),
        (format!("pi {LINK} --target 300ms"), "target: must take less time than `rtt`"),
        (format!("taildrop {LINK}"), "has no analysis"),
        (format!("pi {LINK} --model third"), "use full, second-order"),
    ] {
        let output = narrows(&format!("design {line}"));
        assert!(
            output.status.code() == Some(2) && String::from_utf8_lossy(&output.stderr).contains(expected),
            "{line}: {output:?}"
        );
    }
}

#[test]
fn a_stable_loop_that_cannot_work_is_warned_of() {
    for (link, expected) in [
        (
            "buffer: 20p, aqm: { kind: red, min: 10p, max: 900p, max_p: 0.02, weight: 0.1 }",
            "`buffer` must be well above",
        ),
        ("expect: { flows: 30 }, aqm: { kind: state-feedback, decay: 0.2 }", "`decay` is slower than TCP"),
        ("aqm: { kind: pi, kp: 0, ki: 0 }", "nothing holds the queue"),
    ] {
        let warning = check(&format!("ports: {{ a: , b: {{ rate: 10mbit, {link} }} }}"));
        assert!(warning.contains(expected), "{warning}");
    }
    assert_eq!(
        check(
            "ports: { a: , b: { rate: 10mbit, expect: { flows: 30 }, aqm: { kind: state-feedback, integral: false } } }"
        ),
        ""
    );
}

#[test]
fn designs_allow_for_more_flows_a_short_round_trip_and_a_small_window() {
    let design = |line: &str| {
        serde_json::from_slice::<Value>(&narrows(&format!("design {line} --json")).stdout).unwrap()
    };
    let most_flows = &design("red --rate 100mbit --flows 50 --rtt 100ms")["tolerates"]["flows"][1];
    assert!(most_flows.as_f64().is_none_or(|flows| flows > 190.0), "{most_flows}");
    // Half of the 100 packets that the round trip holds.
    assert_eq!(design("pi --rate 80mbit --packet 1000B --flows 5 --rtt 10ms")["target"], "50p");
    // Fifty flows have a window of two.
    let [crowded, full] =
        [100, 50].map(|flows| design(&format!("pi --rate 8mbit --packet 1000B --flows {flows} --rtt 100ms")));
    assert_eq!(crowded["kp"], full["kp"]);
}

#[test]
fn a_scenarios_design_has_a_verdict_for_its_bottlenecks_and_says_what_it_left_out() {
    let output = narrows("design ered --scenario liu-six-routers --json");
    let found: Value = serde_json::from_slice(&output.stdout).unwrap();
    let case = &found["cases"][0];
    assert_eq!(
        case["verdicts"][0]["links"],
        serde_json::json!(["r2-r4", "r1-r2", "r4-r5", "r2-r3", "r6-r4"])
    );
    assert_eq!(case["links"]["r4-r2"]["bottleneck"], false);
    let warnings = String::from_utf8(output.stderr).unwrap();
    assert!(
        warnings.contains("`r4-r2` is no bottleneck") && warnings.contains("no unique equilibrium"),
        "{warnings}"
    );
}

#[test]
fn every_design_for_a_scenario_can_be_pasted_into_it() {
    let flows = "flows: [{ tcp: reno, count: 60, rtt: 150ms, ecn: true }]\n";
    let shared = format!(
        "{flows}link: {{ rate: 15mbit, packet: 500B, aqm: {{ kind: pi, target: 20p, kp: 3.7e-4, ki: 3.7e-4 }} }}\n"
    );
    let text = format!("{shared}links: {{ a: , b: , c: , d: , e: , f: }}");
    // The gains are stable on one link, but a flow feels all six.
    assert!(check(&shared).is_empty() && check(&text).contains("predicted unstable together"));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    for kind in ["pi", "pid", "vrc", "rem", "ered", "state-feedback"] {
        let output = narrows(&format!("design {kind} --scenario {}", file.path().display()));
        let links = String::from_utf8(output.stdout).unwrap();
        let links = links
            .split_once("# Stable instead:\n")
            .map_or(links.clone(), |(_, stable)| stable.replace("# ", ""));
        assert_eq!(links.contains("gains: {"), kind == "state-feedback");
        assert!(!check(&format!("{shared}{links}")).contains("unstable"), "{links}");
    }
}

#[test]
fn a_scenario_that_varies_the_law_keeps_each_of_its_settings() {
    let found: Value =
        serde_json::from_slice(&narrows("design state-feedback --scenario parking-lot --json").stdout)
            .unwrap();
    let are_joint = [0, 1].map(|case| found["cases"][case]["links"]["first"]["aqm"]["gains"].is_object());
    assert_eq!(are_joint, [true, false], "{found}");
}

#[test]
fn a_varied_target_is_not_taken_for_given_gains() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let own =
        ["a", "b", "c", "d", "e"].map(|link| format!("{{ tcp: reno, count: 2, path: [{link}] }}")).join(", ");
    let text = format!(
        "{{ link: {{ rate: 15mbit, packet: 500B, aqm: pi }}, links: {{ a: {{}}, b: {{}}, c: {{}}, d: {{}}, e: {{}} }},
            flows: [{{ tcp: reno, count: 20 }}, {own}], vary: {{ link.aqm.target: [100p] }} }}"
    );
    std::fs::write(&file, &text).unwrap();
    assert!(check(&text).contains("unstable together"));
    let output = narrows(&format!("design pi --json --scenario {}", file.path().display()));
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["stable"], true);
}

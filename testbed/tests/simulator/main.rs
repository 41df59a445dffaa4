//! The simulator, against ns-2, the papers and hand calculations.

mod breakdown;
mod linux_stack;
mod networks;
mod rough_links;
mod support;

use std::collections::HashMap;

use narrows_testbed::results::Series;
use narrows_testbed::scenario::BUILT_IN;
use narrows_testbed::sim::Simulator;
use narrows_testbed::sweep::Engine;
use support::{assert_near, plan, simulate, simulate_all};

type Row = HashMap<String, String>;

fn reference_rows(scenario: &str, kinds: &[&str]) -> Vec<Row> {
    let mut reader = csv::Reader::from_reader(include_str!("../fixtures/ns2-reference.csv").as_bytes());
    let rows = reader.deserialize::<Row>().map(Result::unwrap);
    rows.filter(|row| row["scenario"] == scenario && kinds.contains(&row["aqm"].as_str())).collect()
}

/// What is wrong with our figures for a row of ns-2's, if anything is.
fn disagreement(row: &Row) -> Option<String> {
    let fill = |template: &str| {
        row.iter().fold(template.to_owned(), |text, (key, value)| text.replace(&format!("<{key}>"), value))
    };
    let number = |key: &str| row[key].parse::<f64>().unwrap();
    let aqm = match row["aqm"].as_str() {
        "red" => format!(
            "red, min: <min_th>p, max: <max_th>p, max_p: <max_p>, weight: <weight>, gentle: {}",
            row["gentle"] == "1"
        ),
        "pi" => format!("pi, target: <target>p, a: <a>, b: <b>, period: {}s", number("hz").recip()),
        "rem" => "rem, target: <target>p, phi: <phi>, gamma: 0.001, alpha: 0.1, period: 2ms".to_owned(),
        "avq" => "avq, utilisation: <gamma>, alpha: 0.15".to_owned(),
        _ => "taildrop".to_owned(),
    };
    // The round trips and starts that `dumbbell.tcl` drew for its three seeds. With few flows they matter.
    let flows = [1u64, 2, 3].map(|seed| {
        let mut state = seed * 123_456_789;
        let mut draw = |low: f64, high: f64| {
            state = state * 48_271 % 2_147_483_647;
            low + (high - low) * state as f64 / 2_147_483_647.0
        };
        let flow = |_| {
            let (rtt_ms, start_s) = (draw(number("rtt_lo"), number("rtt_hi")), draw(0.0, number("spread")));
            format!("{{ tcp: reno, rtt: {rtt_ms:.6}ms, start: {start_s:.6}s, ecn: {} }}", row["ecn"] == "1")
        };
        format!("[{}]", (0..number("n") as u32).map(flow).collect::<Vec<_>>().join(", "))
    });
    let results = simulate_all(&fill(&format!(
        "{{ duration: <stop>s, warmup: <warm>s, probe: false, vary: {{ flows: [{}] }},
           link: {{ rate: <mbps>mbit, packet: <size>B, buffer: <buffer>p, aqm: {{ kind: {aqm} }} }} }}",
        flows.join(", ")
    )));
    let figures = [
        ("queue_mean_packets", "q_mean", 0.1, 3.0),
        ("utilisation", "util", 0.0, 0.02),
        ("drop_rate", "drop_rate", 0.25, 0.005),
    ];
    let mut line = fill("<queue>, ECN <ecn>, <n> flows:");
    let mut agrees = true;
    for (ours, theirs, share, least) in figures {
        let (ours, theirs) =
            (results.cases.iter().map(|case| case.estimates[ours].mean).sum::<f64>() / 3.0, number(theirs));
        agrees &= (ours - theirs).abs() <= f64::max(share * theirs, least);
        line += &format!(" {ours:.4} against {theirs};");
    }
    println!("{line}");
    (!agrees).then_some(line)
}

#[test]
fn parks_rows_agree_with_ns2() {
    let rows = reference_rows("park", &["droptail", "red", "pi"]);
    assert_eq!((rows.len(), rows.iter().filter_map(disagreement).collect()), (40, Vec::new()));
}

#[test]
fn rem_and_avq_agree_with_ns2() {
    let rows = [reference_rows("park", &["rem", "avq"]), reference_rows("park-variant", &["avq"])].concat();
    assert_eq!((rows.len(), rows.iter().filter_map(disagreement).collect()), (12, Vec::new()));
}

#[test]
fn adaptive_red_brings_the_average_to_the_middle_fifth_of_its_ramp_at_any_load() {
    let results = simulate_all(
        "{ duration: 100s, warmup: 50s, link: { rate: 10mbit, packet: 1000B, aqm: { kind: red, min: 20p, max: 80p, adaptive: true } },
           flows: [{ tcp: reno, rtt: 50ms..150ms, ecn: true, start: 0s..5s }], vary: { flows.0.count: [20, 150] } }",
    );
    // Plain RED settles at 29, and above 75, under these loads.
    results.runs.iter().for_each(|run| assert_near(run.link.queue_mean_packets, 50.0, 0.12));
}

#[test]
fn every_form_of_state_feedback_holds_what_it_is_given() {
    let results = simulate_all(
        "{ duration: 80s, warmup: 40s, link: { rate: 15mbit, packet: 500B, buffer: 800p, aqm: state-feedback },
           flows: [{ tcp: reno, count: 60, rtt: 197ms, ecn: true, start: 0s..5s }],
           vary: { together: [{ link.aqm.target: 200p, link.aqm.integral: true, flows.0.count: 120 },
                              { link.aqm.target: 200p, link.aqm.integral: true }, { link.aqm.target: 200p, link.aqm.integral: false },
                              { link.aqm.utilisation: 0.9, link.aqm.integral: true }, { link.aqm.utilisation: 0.9, link.aqm.integral: false }],
                   link.aqm.predictor: [true, false] } }",
    );
    for run in &results.runs {
        match (run.settings.contains_key("link.aqm.target"), run.settings["link.aqm.integral"] == true) {
            // A known limit. With 60 flows the output is often clipped at zero, where the integral stands still.
            (true, true) if run.flows.len() == 60 => {
                assert!((180.0..195.0).contains(&run.link.queue_mean_packets), "{:?}", run.link)
            }
            (true, true) => assert_near(run.link.queue_mean_packets, 200.0, 0.05),
            // Without an integral, the model's error in the probability shows in the queue.
            (true, false) => assert_near(run.link.queue_mean_packets, 200.0, 0.5),
            (false, _) => assert_near(run.link.utilisation.unwrap(), 0.9, 0.01),
        }
    }
}

#[test]
fn twelve_plants_track_under_a_pi_price_and_diverge_from_eight_under_a_p_price() {
    let plan =
        plan(BUILT_IN.iter().find(|scenario| scenario.name == "hammouri-plants").unwrap().source).unwrap();
    let [pi, p] =
        [0, 1].map(|case| Simulator::default().run(&plan.cases[case].scenario, 1, &|_| {}).unwrap().series);
    // With 4, 6, 8 and 12 plants. The queues under P are those of the equilibrium, target + price/kp.
    for (end_s, plants, p_queue) in
        [(50.0, 4.0, 167.0), (100.0, 6.0, 314.0), (150.0, 8.0, 519.0), (200.0, 12.0, 1106.0)]
    {
        let is_settled = |time_s: f64| (end_s - 20.0..end_s).contains(&time_s);
        let mean = |values: Vec<f64>| values.iter().sum::<f64>() / values.len() as f64;
        let queue = |series: &Series| {
            mean(
                series
                    .link
                    .iter()
                    .filter(|row| is_settled(row.time_s))
                    .map(|row| row.queue_packets as f64)
                    .collect(),
            )
        };
        // In the last second before the reference turns.
        let error = |series: &Series| {
            let rows = series.flows.iter().filter(|row| (end_s - 1.0..end_s).contains(&row.time_s));
            rows.map(|row| (row.state.unwrap() - row.goal.unwrap()).abs()).fold(0.0, f64::max)
        };
        assert_near(queue(&pi), 50.0, 0.03);
        assert_near(queue(&p), p_queue, 0.03);
        assert_near(
            mean(
                pi.flows.iter().filter(|row| is_settled(row.time_s)).filter_map(|row| row.rate_pps).collect(),
            ),
            1250.0 / plants,
            0.02,
        );
        assert!(
            error(&pi) < 0.01 && (error(&p) > 100.0) == (plants >= 8.0),
            "{plants}: {} {}",
            error(&pi),
            error(&p)
        );
    }
}

#[test]
fn al_hammouris_stable_and_unstable_controllers_agree_with_ns2() {
    let rows = reference_rows("hammouri", &["pi"]);
    assert_eq!((rows.len(), rows.iter().filter_map(disagreement).collect()), (4, Vec::new()));
}

#[test]
fn e_red_holds_its_utilisation_at_a_large_delay_with_a_steadier_queue_than_red() {
    let source = BUILT_IN.iter().find(|scenario| scenario.name == "liu-large-delay").unwrap().source;
    let [red, e_red] = &simulate_all(source).runs[..] else { panic!("there are two runs") };
    assert_near(e_red.link.throughput_mbit_s, 0.95 * 300.0, 0.01);
    assert!(e_red.link.queue_sd_packets < red.link.queue_sd_packets, "{red:?} {e_red:?}");
}

#[test]
fn a_short_transfer_takes_the_time_worked_out_by_hand() {
    // A 66-byte SYN, then windows of two and four packets of 1 ms each. The fifth is the third of its window,
    // and reaches the receiver 50 ms after it has left.
    let scenario = "{ duration: 2s, warmup: 0s, probe: false, link: { rate: 8mbit, packet: 1000B },
                      flows: [{ tcp: reno, rtt: 100ms, size: 4670B, pause: 700ms }] }";
    let (run, series) = simulate(scenario);
    let seen: Vec<_> =
        series.transfers.iter().map(|transfer| (transfer.finished, transfer.completion_ms)).collect();
    assert_eq!(seen, [(true, 254.066), (true, 254.066), (false, 91.868)]);
    assert_eq!((run.flows[0].received_bytes, run.link.sent, run.reverse.sent), (2 * 4670, 13, 13));
}

#[test]
fn udp_the_probe_and_the_way_back_behave_as_set() {
    let (run, _) = simulate(
        "{ duration: 100s, warmup: 0s, link: { rate: 8mbit, packet: 1000B, loss: 10% }, reverse: { rate: 1mbit, buffer: 10p },
           flows: [{ udp: 4mbit, rtt: 30ms, stop: 50s }, { udp: 2mbit, rtt: 80ms, direction: reverse, start: 60s }] }",
    );
    assert_near(run.flows[0].goodput_mbit_s.unwrap(), 4.0 * 0.9 * 0.958, 0.01);
    assert_near(run.flows[1].goodput_mbit_s.unwrap(), 0.958, 0.01);
    // The probe's 50 bytes take 0.05 ms out and 0.4 ms back.
    assert_eq!([0, 1].map(|group| run.groups[group].probe.as_ref().unwrap().min_ms), [30.45, 80.45]);
}

#[test]
fn delayed_acks_halve_the_acks() {
    let (run, _) = simulate(
        "{ duration: 20s, probe: false, link: { rate: 10mbit, aqm: pi }, flows: [{ tcp: reno, rtt: 20ms, ecn: true, delayed_ack: true }] }",
    );
    assert_near(run.reverse.sent as f64, run.link.sent as f64 / 2.0, 0.02);
    assert!(run.link.utilisation.unwrap() > 0.9);
}

#[test]
fn only_ns2s_senders_let_marks_hold_more_flows_than_the_path_has_packets() {
    let results = simulate_all(
        "{ duration: 100s, warmup: 50s, link: { rate: 10mbit, packet: 1000B, buffer: 100p, aqm: { kind: pi, target: 50p, kp: 0.0003, ki: 0.0004 } },
           flows: [{ tcp: reno, count: 200, ecn: true, start: 0s..5s }], vary: { flows.0.small_window: [ns2, linux] } }",
    );
    let queues = [0, 1].map(|run| results.runs[run].link.queue_mean_packets);
    assert!((queues[0] - 50.0).abs() < 5.0 && queues[1] > 80.0, "{queues:?}");
}

#[test]
fn dctcp_fills_the_link_behind_a_shallow_step_where_reno_does_not() {
    // Alizadeh et al. (2010): a threshold above a seventh of the path's 167 packets keeps the queue from emptying.
    let results = simulate_all(
        "{ duration: 60s, warmup: 30s, link: { rate: 100mbit, packet: 1500B, aqm: { kind: red, min: 30p, max: 5000p, max_p: 1, weight: 1 } },
           flows: [{ count: 1, rtt: 20ms, ecn: true }], vary: { flows.0.tcp: [dctcp, reno] } }",
    );
    let [dctcp, reno] = [0, 1].map(|run| results.runs[run].link.utilisation.unwrap());
    assert!(dctcp > 0.99 && reno < 0.95, "{dctcp} {reno}");
}

#[test]
fn each_link_of_a_chain_carries_the_flows_whose_path_it_is_on() {
    let (run, series) = simulate(
        "duration: 30s\nlink: { buffer: 40p, aqm: pi }\n\
         links: { wide: { rate: 20mbit, delay: 5ms }, narrow: { rate: 4mbit, aqm: taildrop }, aside: { rate: 30mbit } }\n\
         flows:\n\
         - { tcp: cubic, path: [wide, narrow], rtt: 30ms }\n\
         - { udp: 6mbit, path: [aside, wide] }\n\
         - { tcp: cubic, path: [aside], rtt: 20ms, access: 8mbit }\n",
    );
    for (name, expected) in [("narrow", 4.0), ("wide", 10.0), ("aside", 14.0)] {
        assert_near(run.links[name].throughput_mbit_s, expected, 0.02);
        let has_target =
            series.link.iter().find(|sample| sample.port == name).unwrap().target_packets.is_some();
        assert_eq!(has_target, name != "narrow");
    }
    assert_eq!(run.link, run.links["wide"]);
    assert_near(run.groups[1].probe.as_ref().unwrap().min_ms, 10.0, 0.01);
}

#[test]
fn the_series_do_not_grow_with_the_duration() {
    let rows = |duration: &str| {
        let (run, series) = simulate(&format!(
            "{{ duration: {duration}, link: {{ rate: 200kbit }}, flows: [{{ tcp: reno, count: 20, size: 1B, rtt: 1ms }}] }}"
        ));
        assert!(
            series.transfers.len() <= 100_020
                && run.warnings.iter().any(|warning| warning.contains("only one in"))
        );
        [series.link.len(), series.flows.len(), series.probes.len()]
    };
    let (short, long) = (rows("4000s"), rows("10000s"));
    assert!(short.iter().zip(long).all(|(&short, long)| long <= short + 20), "{short:?} {long:?}");
}

#[test]
fn what_cannot_be_simulated_is_refused_by_name() {
    let chain = |links: &str, flow: &str| {
        format!("link: {{ rate: 1mbit }}\nlinks: {{ {links} }}\nflows: [{{ tcp: reno, {flow} }}]")
    };
    for (text, expected) in [
        (
            "link: { rate: 1mbit }\nflows: [{ tcp: Vegas }]".to_owned(),
            ":2: flows.0.tcp: `vegas` is not modelled",
        ),
        (chain("a: ", "stack: linux, count: 1000, initial_window: 65535"), "limit of 20 million packets"),
        (chain("a: ", "stack: bsd"), ":3: flows.0.stack: "),
        (
            "link: { rate: 1mbit }\nflows: [{ tcp: bbr, stack: ns2 }]".to_owned(),
            "stack: must be `linux` for `bbr`",
        ),
        ("link: { rate: 1mbit }\nflows: [{ udp: 1mbit, stack: linux }]".to_owned(), "stack: is only for TCP"),
        (chain("a: ", "packet: 2000B"), "packet: must be from 200B to the link's `packet` of 1514B"),
        ("link: { rate: 1000gbit }\nflows: [{ tcp: reno }]".to_owned(), "limit of 20 million packets"),
        (
            "link: { rate: 1mbit, packet: 60B }\nflows: [{ tcp: reno }]".to_owned(),
            "link.packet: must be at least 100B",
        ),
        ("link: { rate: 1mbit }\nflows: [{ tcp: reno, path: [a] }]".to_owned(), "path: needs `links`"),
        (
            "link: { rate: 1mbit }\nflows: [{ udp: 2mbit, access: 1mbit }]".to_owned(),
            "access: must be at least",
        ),
        (
            "link: { rate: 1mbit }\nflows: [{ tcp: reno }]\nvary: { together: [1] }".to_owned(),
            "together: must give keys",
        ),
        (chain("a: , b: ", "path: [a, c]"), ":3: flows.0.path: there is no link `c`; choose from: a, b"),
        (chain("a: ", "path: [a, a]"), "names `a` twice"),
        (chain("a: ", "path: []"), "at least one link"),
        (chain("a: { delay: 30ms }", "rtt: 50ms"), "rtt: must be at least 60ms"),
        (chain("a: ", "direction: reverse"), "links: cannot be used with `reverse`"),
        (chain("=a: ", ""), ":2: links.=a: is not a link's name"),
        (chain("a: , b: { packet: 500B }", ""), "links.b.packet: must be 1514B"),
        (chain("", ""), "links: must name from 1"),
    ] {
        let error = plan(&text).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn dualpi2_keeps_l4s_short_and_shares_the_link() {
    let results = simulate_all(
        "{ duration: 30s, warmup: 10s, link: { rate: 100mbit, aqm: dualpi2 }, vary: { flows.1.tcp: [reno, cubic] },
           flows: [{ tcp: dctcp, l4s: true, count: 5, rtt: 40ms, start: 0s..1s }, { count: 5, rtt: 40ms, start: 0s..1s }] }",
    );
    for run in &results.runs {
        let queues = run.link.queues.unwrap();
        assert!(queues.l4s.delay_p99_ms < 2.0 && queues.l4s.dropped.total() == 0, "{queues:?}");
        assert_near(queues.classic.delay_mean_ms, 15.0, 0.1);
        assert_eq!(queues.l4s.sent + queues.classic.sent, run.link.sent);
        let rates = || run.flows.iter().map(|flow| flow.goodput_mbit_s.unwrap());
        assert!(
            rates().fold(0.0, f64::max) < 2.0 * rates().fold(f64::INFINITY, f64::min),
            "{:?}",
            Vec::from_iter(rates())
        );
    }
}

#[test]
fn an_ect_flood_does_not_fill_the_buffer() {
    let results = simulate_all(
        "{ duration: 30s, warmup: 15s, link: { rate: 10mbit }, flows: [{ udp: 20mbit, ecn: true, rtt: 20ms }],
           vary: { link.aqm: [dualpi2, pie, auto], flows.0.l4s: [true, false] } }",
    );
    for run in &results.runs {
        assert!(
            run.link.dropped.overflow == 0 && run.link.delay_mean_ms < 30.0,
            "{:?} {:?}",
            run.settings,
            run.link.delay_mean_ms
        );
        assert_near(run.link.drop_rate, 0.5, 0.03);
    }
}

#[test]
fn auto_measures_the_round_trip_and_holds_its_target_whatever_is_expected() {
    let results = simulate_all(
        "{ duration: 100s, warmup: 40s, link: { rate: 20mbit, aqm: auto, expect: { flows: 999, rtt: 1ms } },
           flows: [{ tcp: reno, count: 10, start: 0s..2s }], vary: { flows.0.rtt: [30ms, 300ms], flows.0.ecn: [true, false] } }",
    );
    for run in &results.runs {
        // A sender that has halved its window may wait half a round trip more before it sends.
        let share = run.link.measured_rtt_ms.unwrap() / (run.flows[0].rtt_ms + 15.0);
        assert!((0.95..1.75).contains(&share), "{:?} {share}", run.settings);
        assert!(
            run.link.utilisation.unwrap() >= 0.98 && (run.link.delay_mean_ms - 15.0).abs() <= 5.0,
            "{:?}",
            run.settings
        );
    }
}

#[test]
fn auto_goes_back_to_its_bound_when_only_udp_is_left() {
    let results = simulate_all(
        "{ duration: 20s, link: { rate: 10mbit, aqm: auto },
           flows: [{ tcp: reno, count: 5, rtt: 20ms, stop: 10s }, { udp: 11mbit, rtt: 20ms, start: 10s }] }",
    );
    assert_near(results.runs[0].link.measured_rtt_ms.unwrap(), 415.0, 0.01);
}

#[test]
fn marks_alone_hold_dctcp_under_auto_and_an_early_overload_does_not_starve_l4s() {
    let auto = simulate_all(
        "{ duration: 60s, warmup: 30s, link: { rate: 20mbit, aqm: auto }, flows: [{ tcp: dctcp, count: 10, start: 0s..1s }],
           vary: { flows.0.stack: [ns2, linux] } }",
    );
    for link in auto.runs.iter().map(|run| &run.link) {
        assert!(link.drop_rate == 0.0 && link.utilisation.unwrap() > 0.98, "{link:?}");
    }
    let dual = simulate_all(
        "{ duration: 30s, link: { rate: 20mbit, aqm: { kind: dualpi2, drop_above: 0.001 } },
           flows: [{ tcp: dctcp, l4s: true, count: 5, rtt: 40ms }, { tcp: cubic, count: 5, rtt: 40ms }] }",
    );
    assert!(dual.runs[0].groups[0].goodput_mbit_s > 20.0 / 4.0, "{:?}", dual.runs[0].groups);
}

#[test]
fn a_way_back_without_settings_counts_as_a_link_would() {
    let [plain, link] = ["", "reverse: {},"].map(|reverse| {
        simulate_all(&format!(
            "{{ duration: 3s, link: {{ rate: 5mbit }}, {reverse} flows: [{{ tcp: reno, ecn: true }}] }}"
        ))
        .runs
        .remove(0)
    });
    assert!(plain.reverse.sent > 100 && plain.reverse.ecn_capable > 0);
    assert_eq!((plain.reverse, plain.link), (link.reverse, link.link));
}

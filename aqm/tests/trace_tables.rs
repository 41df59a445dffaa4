//! Traces of seconds and Mbit/s, and tables, as people and programs save them.

mod support;

use narrows_aqm::Trace;
use serde_json::json;
use support::{MS, SECOND, TestLink, link_config};

fn load(text: &str) -> Result<Trace, String> {
    let mut trace = Trace::named("t");
    trace.load(text).map(|()| trace).map_err(|error| error.to_string())
}

#[test]
fn every_ordinary_way_of_saving_reads_alike() {
    let expected = load("0 1.5\n0.5 12\n2 0").unwrap();
    for text in [
        "\u{feff}0\t1.5\r\n0.5\t\t12\r\n2\t0\r\n",
        "  0.0, 1.5\n\n5e-1, 12 # peak\n2,0\n",
        "0;1,5\r0,5;12\r;\r2;0",
        "0 1,5\n0,5 12\n2 0",
        "0,1.5,,\n0.5,12,,\n,,,\n2,0,,",
        "\"0\",\"1,5\"\n\"0,5\",\"12\"\n\"2\",\"0\"",
        "# time_s is in seconds\n0\u{a0}1.5\n0.5\u{a0}12\n2\u{a0}0",
        "time_s,rate_mbit_s\n0,1.5\n0.5,12\n2,0",
        "sep=;\nDrive 7, time_s and rate;;\n2024;;\n;;\n\"Rate_Mbit_s\";TIME_MS;\n1,5;0;\n12;500;\n0;2000;",
        "time_ms\tnote\trate_mbit_s\n0\tat home, still\t1,5\n500\t\t12\n2000\t\"the #2 tunnel\"\t0",
        ",time_s,rate_mbit_s,rate_sd\n0,0.0,1.5,9\n1,0.5,12.0,9\n2,2.0,0.0,9",
        "# time_ms,rate_mbit_s\n0.000e+00 1.5\n5.000e+02 12\n2.000e+03 0",
        "time_s   rate_mbit_s\n0        1.5\n# later\n0.5      12\n2        0",
    ] {
        assert_eq!(load(text).as_ref(), Ok(&expected), "{text}");
    }
    for text in ["# made by hand\n1\n5 # last", "1,\n5,", "\"1\"\n\"5\"", "1;;\n;;\n5;;"] {
        assert_eq!(load(text).unwrap().times_ms(), [1, 5], "{text}");
    }
}

#[test]
fn what_could_be_misread_is_refused_with_its_line() {
    for (text, expected) in [
        ("0 1\n2 1\n\n1 1", "line 4: `1 1` is earlier than line 2"),
        ("0 1 2", "line 1: `0 1 2` has 3 columns"),
        ("0,5,1,5", "line 1: `0,5,1,5` has 4 columns"),
        ("0,1\n0,5,2", "line 2: `0,5,2` has more than 2 columns; with decimal commas"),
        ("0 1\n1", "line 2: `1` has only 1 of the 2 columns"),
        ("0\t5\n1\t1,000", "line 2: `1,000` could be read two ways"),
        ("time_ms;rate_mbit_s\n500;1,5\n1.000;2", "line 3: `1.000` could be read two ways, since line 2"),
        ("time_ms;rate_mbit_s\n1\u{a0}000;2", "line 2: `1\\u{a0}000` is not a number"),
        ("time,rate\n0,1", "line 1: `time,rate` is neither numbers nor a header"),
        ("time_s,rate_kbit_s\n0,1", "line 1: `rate_kbit_s` is not a known column; give it as `rate_mbit_s`"),
        ("# time_s rate_kbit_s\n0 1", "line 1: `rate_kbit_s` is not a known column"),
        ("time_s,rate_mbit_s,rtt_ms\n0,1,2", "line 1: `rtt_ms` is not a known column; give it as `delay_ms`"),
        ("time_s,time_ms,delay_ms\n0,0,1", "line 1: the columns `time_s` and `time_ms` give the same"),
        ("time_s,delay_ms\n", "line 1: the table has no values"),
        ("time_s,delay_ms\n,4", "line 2: `,4` has no time"),
        ("time_s,loss_percent\n0,101", "line 2: `101` is more than 100 percent"),
        ("0 1\n1 -1", "line 2: `-1` must not be negative"),
        ("0 1\n1 NaN", "line 2: `NaN` is not a number"),
        ("1700000000 1", "line 1: `1700000000 1` is later than a year"),
        ("0;800\n1;1.200", "line 2: `1.200` could be read two ways"),
        ("# time delay_ms\n0 20", "line 1: `# time delay_ms` suggests other columns"),
        ("# time (ms), rate (kbit/s)\n0,500", "line 1: `# time (ms), rate (kbit/s)` suggests"),
        ("0,10\n#REF!,1", "line 2: `#REF!` is not a number"),
        ("0,10\n1,#N/A", "line 2: `#N/A` is not a number"),
        ("1\n#N/A\n2", "line 2: `#N/A` is not a whole number"),
        ("time_s,rate_mbit_s,loss_percent\n0,10,\n5,10,100", "line 2: the first row needs a value"),
        ("time_s,delay_ms,jitter_ms\n0,10,1", "line 1: `jitter_ms` cannot be given by a trace"),
        ("0 0\n1 0", "line 2: the mean rate must be at least"),
    ] {
        let error = load(text).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
    assert!(load("1\n2\u{202f}000").unwrap_err().ends_with("it holds a no-break space"));
}

#[test]
fn a_busy_link_carries_each_formats_capacity() {
    let opportunities = String::from_iter((1..=4000).map(|number| format!("{}\n", (number + 1) / 2)));
    // Mbit in the first 12 s, by hand. The first row holds from zero, and the last as long as the one before it.
    for (trace, expected_mbit) in [
        ("0.5 4\n1 0\n2 10", 4.0 * (4.0 + 10.0)),
        ("time_ms;delay_ms;rate_mbit_s\n0;0;2,5\n1;;0\n2;;20\n3;;", 3.0 * (2.5 + 40.0)),
        ("7 3", 36.0),
        (opportunities.as_str(), 12.0 * 24.0),
    ] {
        let mut link = TestLink::new(json!({ "trace": trace, "buffer": "100p" }));
        (0..48_000).for_each(|step| link.offer(step * MS / 4, 1000, false));
        let mbit = link.release(12 * SECOND).len() as f64 * 8e-3;
        assert!((mbit / expected_mbit - 1.0).abs() < 0.001, "{mbit} of {expected_mbit}");
    }
}

#[test]
fn a_table_gives_delay_and_loss_and_may_repeat_later() {
    let table = "time_s,delay_ms,loss_percent\n0,10,0\n1,,100%\n2,30,0";
    for (repeat, expected_ms) in [(None, [510, 2530, 3510]), (Some("1h"), [510, 2530, 3530])] {
        let mut link = TestLink::new(json!({ "trace": table, "repeat": repeat }));
        [500, 1500, 2500, 3500].into_iter().for_each(|at_ms| link.offer(at_ms * MS, 100, false));
        assert_eq!(
            Vec::from_iter(link.release(9 * SECOND).iter().map(|out| out.due.as_nanos() / MS)),
            expected_ms
        );
    }
}

#[test]
fn a_tables_rate_is_read_over_a_tenth_of_a_second() {
    // 80 Mbit/s for 10 ms, and 8 for 490 ms, then nothing for as long.
    let config = json!({ "trace": "0 80\n0.01 8\n0.5 0" });
    let settings = link_config(config.clone());
    let rates =
        [settings.nominal_bytes_per_s(), settings.peak_bytes_per_s()].map(|rate| rate.unwrap().round());
    assert_eq!((rates, settings.packet_bytes()), ([(590_000.0f64 / 0.99).round(), 1.9e6], 1514));
    let mut link = TestLink::new(config);
    let rates = [300, 550, 700].map(|at_ms| link.snapshot(at_ms * MS).bytes_per_s.unwrap().round());
    assert_eq!(rates, [1e6, 5e5, 0.0]);
}

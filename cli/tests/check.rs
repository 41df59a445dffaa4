//! Files and arguments, as far as they go without root.

use std::fs;
use std::path::Path;
use std::process::Command;

use narrows_aqm::algorithm::AqmConfig;

/// The exit status, output and messages of `narrows` in a folder that holds `file` as `r.yaml`.
fn narrows(file: impl AsRef<[u8]>, arguments: &[&str]) -> (i32, String, String) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("r.yaml"), file).unwrap();
    let output =
        Command::new(env!("CARGO_BIN_EXE_narrows")).current_dir(&folder).args(arguments).output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), out, err)
}

fn effective(file: impl AsRef<[u8]>) -> String {
    let (status, out, err) = narrows(file, &["check", "r.yaml"]);
    assert_eq!((status, err.as_str()), (0, ""));
    out
}

const CLEAN: &str = "poll: sleep\nports:\n  a: {}\n  b:\n    rate: 10mbit\n    aqm: { kind: ered, ecn: false, utilisation: 0.9 }\n";

#[test]
fn every_example_loads_and_what_check_prints_means_the_same() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../configs");
    for kind in AqmConfig::KINDS {
        let printed = effective(fs::read(folder.join(format!("{kind}.yaml"))).unwrap());
        assert!(printed.contains(&format!("kind: {kind}\n")), "{printed}");
        assert_eq!(effective(&printed), printed);
    }
}

#[test]
fn the_other_examples_load() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../configs");
    let rules = effective(fs::read(folder.join("delay-rules.yaml")).unwrap());
    assert!(rules.matches("delay: 60ms").count() == 2 && effective(&rules) == rules, "{rules}");
    let (status, out, err) =
        narrows("", &["check", folder.join("scenarios/changing-link.yaml").to_str().unwrap()]);
    assert!(status == 0 && out.contains("--- # vrc") && out.contains("flows: 4"), "{out}{err}");
}

#[test]
fn vhost_user_ports_are_checked_by_name() {
    let example =
        fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../configs/two-vms.yaml")).unwrap();
    let printed = effective(&example);
    assert!(printed.contains("vhost_user: vm1.sock") && printed.contains("merge_within: 50us"), "{printed}");
    assert_eq!(effective(&printed), printed);
    for (from, to, expected) in [
        ("ports:", "mode: route\nports:", "ports.vm1.vhost_user: needs `mode: bridge`"),
        ("ports:", "merge_within: 2ms\nports:", "merge_within: must be at most 1ms"),
        ("vm2.sock", "true", "is the path of a socket"),
        ("vm2.sock", "./vm1.sock", "is another port's socket too"),
        ("vm2.sock", &"x".repeat(108), "ports.vm2.vhost_user: must be a socket's path"),
        ("vm2.sock", "vm2.sock\n    driver: packet", "ports.vm2.driver: is only for an interface"),
        ("vm2.sock", "vm2.sock\n    mtu: 20000", "ports.vm2.mtu: must be from 68"),
        ("vhost_user: vm2.sock", "mtu: 9000", "ports.vm2.mtu: is only for a port that has `vhost_user`"),
    ] {
        let (status, _, err) = narrows(example.replace(from, to), &["check", "r.yaml"]);
        assert!(status == 2 && err.contains(expected), "{err}");
    }
}

#[test]
fn a_printed_built_in_is_the_same_scenario() {
    let (_, printed, _) = narrows("", &["lab", "park-2", "--print"]);
    let checked = effective(printed);
    assert_eq!(checked, narrows("", &["check", "park-2"]).1);
    assert_eq!(effective(&checked), checked);
}

#[test]
fn check_prints_the_values_in_force() {
    let printed = effective("ports: { a: , b: { rate: 10Mbps, aqm: vrc } }");
    for line in
        ["poll: spin", "rate: 10 Mbit/s", "packet: 1514B", "buffer: 250ms", "target: 15ms", "flows: 10"]
    {
        assert!(printed.contains(line), "{line} is not in {printed}");
    }
}

#[test]
fn a_port_keeps_its_own_driver_and_zero_copy() {
    let printed =
        effective("zero_copy: No\nports: { a: { driver: packet }, b: { zero_copy: AUTO, delay: 1ms } }");
    for lines in ["\nzero_copy: false\n", "  a:\n    driver: packet\n", "  b:\n    zero_copy: auto\n"] {
        assert!(printed.contains(lines), "{lines} is not in {printed}");
    }
    assert_eq!(effective(&printed), printed);
}

#[test]
fn ordinary_variations_read_the_same() {
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{CLEAN}").encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let shouted = "poll: SLEEP\nports:\n  a:\n  b:\n    rate: 10 MBit/S\n    aqm: { ecn: FALSE, utilization: 90%, kind: E-RED }";
    let merged = "---\npoll: sleep\nports:\n  a: ~\n  b:\n    <<: { rate: 1mbit, aqm: { kind: ered, ecn: no, utilisation: '.9' } }\n    rate: 10mbit\n...\n";
    for variant in [
        format!("\u{feff}{CLEAN}").into_bytes(),
        CLEAN.replace('\n', "\r\n").into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        shouted.into(),
        merged.into(),
    ] {
        assert_eq!(effective(variant), effective(CLEAN));
    }
}

#[test]
fn interface_names_stay_text() {
    let printed = effective("ports:\n  no: &slow { delay: 1ms }\n  010: *slow\n");
    assert!(
        printed.contains("no") && printed.contains("010") && printed.matches("1ms").count() == 2,
        "{printed}"
    );
    assert_eq!(effective(&printed), printed);
}

#[test]
fn a_bad_file_gets_its_line_key_and_rule() {
    let port = |settings: &str| format!("ports:\n  a:\n  b:\n    rate: 10mbit\n    {settings}\n");
    for (file, expected) in [
        (port("dealy: 5ms"), "5: ports.b.dealy: unknown key; did you mean `delay`?"),
        (port("delay: 5"), "5: ports.b.delay: `5` needs a unit; use us, ms, s or min"),
        (port("delay:"), "5: ports.b.delay: has no value"),
        (port("rate: 5mbit"), "5: ports.b.rate: is given twice (first on line 4)"),
        (port("aqm: vcr"), "5: ports.b.aqm: unknown value `vcr`; did you mean `vrc`?"),
        (port("aqm: { target: 5p }"), "5: ports.b.aqm: needs the key `kind`"),
        (
            port("aqm:\n      alhpa: 1\n      kind: vrc"),
            "6: ports.b.aqm.alhpa: unknown key; did you mean `alpha`?",
        ),
        (port("aqm:\n      kind: vrc\n      alpha: -1"), "7: ports.b.aqm.alpha: must be a number from 0"),
        (port("aqm: { kind: pi, kp: .nan }"), "5: ports.b.aqm.kp: expected a number, found `.nan`"),
        (port("aqm: { kind: red, gentle: 2 }"), "5: ports.b.aqm.gentle: expected true or false"),
        (port("expect: { flows: 1.5 }"), "5: ports.b.expect.flows: expected a whole number"),
        (port("buffer: 1e9p"), "1: ports: these rates, delays and buffers need"),
        (port("\nmemory: 1MB"), "6: memory: must be at least"),
        (port("\npoll: spun"), "6: poll: unknown value `spun`; did you mean `spin`?"),
        (port("\ncores: []"), "6: cores: give from 1 to 256 cores"),
        (port("\nmode: route\ndriver: packet"), "7: driver: must be `xdp` for `mode: route`"),
        (port("zero_cpy: false"), "5: ports.b.zero_cpy: unknown key; did you mean `zero_copy`?"),
        (port("zero_copy: maybe"), "5: ports.b.zero_copy: expected auto, true or false"),
        (port("driver: pcket"), "5: ports.b.driver: unknown value `pcket`; did you mean `packet`?"),
        (port("driver: packet\nmode: route"), "5: ports.b.driver: must be `xdp` for `mode: route`"),
        (port("driver: packet\nzero_copy: true"), "6: zero_copy: cannot be true for `b`"),
        (port("zero_copy: true\nxdp: generic"), "5: ports.b.zero_copy: cannot be true for `b`"),
        (port("\npoll: sleep\nbusy_poll: true"), "7: busy_poll: needs `poll: spin`"),
        ("mode: route\nports: { a: }".to_owned(), "2: ports: routing needs from 2 to 32 ports, not 1"),
        (
            "ports: { a: , b: , c: }".to_owned(),
            "1: ports: a bridge needs exactly two ports, not 3; for more, set `mode: route`",
        ),
        (port("delay: [1ms"), "is not valid YAML"),
        (port("\n---\npoll: spin"), "7: starts a second YAML document"),
        ("ports:\n  a:\n  a:\n".to_owned(), "3: ports.a: is given twice"),
        ("ports:\n  a:\n  b/c:\n".to_owned(), "3: ports.b/c: is not an interface name"),
        ("\nports:\n  a:\n".to_owned(), "2: ports: a bridge needs exactly two ports, not 1"),
        (String::new(), "1: ports: a bridge needs exactly two ports, not 0"),
        ("[".repeat(100) + &"]".repeat(100), "nests deeper than the limit of 32"),
        (
            (0..30)
                .map(|n| format!("k{}: &a{} [*a{n}, *a{n}]\n", n + 1, n + 1))
                .fold("k: &a0 x\n".to_owned(), |a, b| a + &b),
            "expands past the limit",
        ),
    ] {
        for command in ["check", "run"] {
            let (status, out, err) = narrows(&file, &[command, "r.yaml"]);
            assert!(err.starts_with("narrows: r.yaml:") && err.contains(expected), "{file}\n{err}");
            assert_eq!((status, out.as_str(), err.lines().count()), (2, "", 1));
        }
    }
}

#[test]
fn bad_arguments_are_refused_before_anything_starts() {
    for (arguments, expected) in [
        (&["check", "absent.yaml"][..], "absent.yaml: cannot be read"),
        (&["lab", "park-9"], "see `narrows sim --list`"),
        (&["lab", "--set", "link.rate=5"], "compare: link.rate: `5` needs a unit"),
        (&["lab", "--aqm", "vrc,blue"], "unknown AQM `blue`"),
        (&["report", "."], "cannot read ./summary.json"),
        (&["shell", "--rate", "1mbit", "--rtt", "1ms", "--buffer", "1B"], "buffer: 1B must hold"),
        (&["check", "/dev/zero"], "larger than the limit"),
        (&["run", "r.yaml", "--duration", "10"], "`10` needs a unit"),
        (&["run", "r.yaml", "--summary", "absent/s.json"], "cannot write absent/s.json"),
        (&["run", "r.yaml", "--summary", "."], "it is a folder"),
        (&["run", "r.yaml", "--samples", "./r.yaml"], "already uses that file"),
        (&["run", "r.yaml", "--samples", "x", "--summary", "x"], "already uses that file"),
    ] {
        let (status, _, err) = narrows(CLEAN, arguments);
        assert!(status == 2 && err.contains(expected), "{arguments:?}: {err}");
    }
}

#[test]
fn a_value_that_tc_would_read_otherwise_keeps_its_meaning_and_gets_a_warning() {
    for (setting, printed, warning) in [
        (
            "rate: 256KB/s",
            "rate: 0.256 Mbit/s",
            "r.yaml:1: ports.b.rate: `256KB/s` is read as bits, 0.256 Mbit/s; if you mean bytes, write 2.048mbit",
        ),
        (
            "loss: 1",
            "loss: 100%",
            "`1` is read as 100%; write 100% to confirm that, or 1% if you mean percent",
        ),
        ("rules: [{ duplicate: 0.5 }]", "duplicate: 50%", "ports.b.rules.0.duplicate: `0.5` is read as 50%"),
        ("loss: 0.7%", "loss: 0.7%", ""),
        ("loss: 0.07", "loss: 7%", ""),
        ("rate: 2MBit", "rate: 2 Mbit/s", ""),
        ("jitter: { sd: 5ms }, delay: 10ms", "distribution: normal", "needs a delay of 15ms"),
        ("delay: 3s", "delay: 3s", "static neighbours"),
    ] {
        let (status, out, err) =
            narrows(format!("ports: {{ a: , b: {{ {setting} }} }}"), &["check", "r.yaml"]);
        assert!(status == 0 && out.contains(printed), "{out}");
        assert!(err.contains(warning) && err.is_empty() == warning.is_empty(), "{err}");
    }
    let scenario =
        "{ duration: 1s, link: { rate: 1mbit }, flows: [{ udp: 1mbit }], vary: { link.loss: [0, 1] } }";
    let (_, _, err) = narrows(scenario, &["sim", "r.yaml", "--set", "flows.0.udp=1MB/s"]);
    assert!(
        err.contains("link.loss.1: `1` is read as") && err.contains("flows.0.udp: `1MB/s` is read as"),
        "{err}"
    );
}

#[test]
fn a_no_break_space_is_named_where_it_breaks_a_file() {
    for (from, to, line) in
        [("  b:", "\u{a0}\u{a0}b:", 4), ("rate: ", "rate:\u{a0}", 5), (", ecn", ",\u{a0}ecn", 6)]
    {
        let (status, _, err) = narrows(CLEAN.replace(from, to), &["check", "r.yaml"]);
        assert!(status == 2 && err.contains(&format!("line {line} has a no-break space")), "{err}");
    }
    let harmless = CLEAN.replace("10mbit", "10\u{a0}mbit");
    assert_eq!(effective(&harmless), effective(CLEAN));
    assert!(!narrows(harmless + "typo: 1", &["check", "r.yaml"]).2.contains("no-break"));
}

#[test]
fn the_example_of_impairments_loads_with_its_table() {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("../configs/impairments.yaml");
    let (status, out, err) = narrows("", &["check", file.to_str().unwrap()]);
    assert!(status == 0 && err.is_empty() && out.contains("rate: 0 Mbit/s"), "{out}{err}");
    // (5 × 24.5 + 3 × 8.25 + 2 × 1.5 + 2 × 24.5)/14.
    assert!(
        out.contains("is a table, with 14.232 Mbit/s on average and delays and losses, over 14 s"),
        "{out}"
    );
}

#[test]
#[cfg(all(feature = "linux", target_os = "linux"))]
fn a_shells_file_is_checked_and_no_flag_hides_a_tables_columns() {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("../configs/shell/mobile.yaml");
    let file = file.to_str().unwrap();
    assert!(narrows("", &["check", file]).1.contains("up:\n  rate: 2 Mbit/s"));
    for (flag, reason) in
        [("--rtt=1s", "gives the delay, so `--rtt` cannot"), ("--rate=1mbit", "gives more than the rate")]
    {
        let (status, _, err) = narrows("", &["shell", "--link", file, flag, "true"]);
        assert!(status == 2 && err.contains(reason), "{err}");
    }
}

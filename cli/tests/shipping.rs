//! The schemas, man pages and maintainer scripts, and the stored files that every version must read.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use narrows_router::yaml::Document;
use narrows_router::{Status, Summary};
use narrows_testbed::results::Folder;
use narrows_testbed::scenario::BUILT_IN;
use serde_json::{Value, json};

fn narrows(arguments: &[&str]) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_narrows")).args(arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

fn validator(kind: &str) -> jsonschema::Validator {
    let printed = narrows(&["schema", kind]);
    let published = fs::read_to_string(path(&format!("../schema/{kind}.json"))).unwrap();
    assert!(printed == published, "run `narrows schema {kind} >schema/{kind}.json`");
    jsonschema::validator_for(&serde_json::from_str(&printed).unwrap()).unwrap()
}

fn assert_valid(validator: &jsonschema::Validator, text: &str) {
    validator
        .validate(&Document::parse("", text).unwrap().to_json())
        .unwrap_or_else(|error| panic!("{error}\n{text}"));
}

#[test]
fn the_schemas_take_every_example_and_refuse_mistakes() {
    let (router, scenario) = (validator("router"), validator("scenario"));
    for file in fs::read_dir(path("../configs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|file| file.is_file())
    {
        assert_valid(&router, &fs::read_to_string(file).unwrap());
    }
    assert_valid(&router, &fs::read_to_string(path("tests/format-1/router.yaml")).unwrap());
    assert_valid(&scenario, &fs::read_to_string(path("tests/format-1/scenario.yaml")).unwrap());
    BUILT_IN.iter().for_each(|built_in| assert_valid(&scenario, built_in.source));
    for link in [
        json!({ "rat": "1mbit" }),
        json!({ "rate": 10 }),
        json!({ "aqm": "blue" }),
        json!({ "aqm": { "kind": "pi", "xi": 1 } }),
    ] {
        assert!(
            !router.is_valid(&json!({ "ports": { "a": link } }))
                && !scenario.is_valid(&json!({ "link": link, "flows": [] })),
            "{link}"
        );
    }
}

#[test]
fn each_command_has_a_man_page_and_is_completed() {
    let folder = tempfile::tempdir().unwrap();
    narrows(&["generate", "man", folder.path().to_str().unwrap()]);
    assert!(fs::read_to_string(folder.path().join("narrows-lab.1")).unwrap().contains(r"\-\-shard"));
    assert!(narrows(&["generate", "completions", "bash"]).contains("--packet-log"));
}

/// A machine on which the Debian package's scripts find only stand-ins for systemd's programs.
struct DebianHost {
    folder: tempfile::TempDir,
    dpkg_root: &'static str,
}

impl DebianHost {
    const PROGRAMS: [&str; 3] = ["systemctl", "deb-systemd-invoke", "deb-systemd-helper"];

    /// Each of `programs` logs its call, and ends with `status`.
    fn new(programs: &[&str], status: u8, is_systemd_running: bool) -> Self {
        let folder = tempfile::tempdir().unwrap();
        if is_systemd_running {
            fs::create_dir(folder.path().join("booted")).unwrap();
        }
        for program in programs {
            let source = folder.path().join("source");
            fs::write(&source, format!("#!/bin/sh\necho {program} \"$@\" >>calls\nexit {status}\n")).unwrap();
            // A file that this process wrote could still be open in another test's fork, and so be too busy to run.
            assert!(
                Command::new("install")
                    .arg(source)
                    .arg(folder.path().join(program))
                    .status()
                    .unwrap()
                    .success()
            );
        }
        Self { folder, dpkg_root: "" }
    }

    /// Runs a script with its arguments, as dpkg would, and returns the calls that it made.
    fn calls(&self, line: &str) -> Vec<String> {
        let words = Vec::from_iter(line.split(' '));
        let script = fs::read_to_string(path("../packaging/debian").join(words[0])).unwrap();
        let log = self.folder.path().join("calls");
        fs::write(&log, "").unwrap();
        let mut command = Command::new("/bin/sh");
        // The machine's own init must not decide the outcome.
        command.arg("-c").arg(script.replace("/run/systemd/system", "booted")).args(words);
        command.current_dir(&self.folder).env("PATH", self.folder.path()).env("DPKG_ROOT", self.dpkg_root);
        let output = command.output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
        fs::read_to_string(log).unwrap().lines().map(str::to_owned).collect()
    }
}

const RECORD: &str = "deb-systemd-helper update-state narrows.service";
const DISABLE: &str = "deb-systemd-helper purge narrows.service";
const RELOAD: &str = "systemctl --system daemon-reload";
const RESTART: &str = "deb-systemd-invoke try-restart narrows.service";
const STOP: &str = "deb-systemd-invoke stop narrows.service";
/// How dpkg calls the scripts (Debian Policy, section 6.5), and what they must do while systemd runs.
const MAINTAINER_STEPS: [(&str, &[&str]); 11] = [
    // The previous version is empty.
    ("postinst configure ", &[RECORD, RELOAD]),
    ("prerm upgrade 0.2.0", &[]),
    ("postrm upgrade 0.2.0", &[]),
    ("postinst configure 0.1.0", &[RECORD, RELOAD, RESTART]),
    ("prerm remove", &[STOP]),
    ("postrm remove", &[RELOAD]),
    ("postrm purge", &[DISABLE, RELOAD]),
    ("prerm failed-upgrade 0.1.0 0.2.0", &[]),
    ("postrm abort-upgrade 0.1.0 0.2.0", &[]),
    ("postrm abort-install", &[]),
    ("postinst abort-upgrade 0.2.0", &[RECORD, RELOAD]),
];

#[test]
fn the_package_stops_restarts_and_disables_the_service() {
    // A service that fails must not leave the package half installed.
    for status in [0, 1] {
        let host = DebianHost::new(&DebianHost::PROGRAMS, status, true);
        for (line, expected) in MAINTAINER_STEPS {
            assert_eq!(host.calls(line), expected, "{line}");
        }
    }
}

#[test]
fn the_package_needs_no_running_systemd() {
    let not_booted = DebianHost::new(&DebianHost::PROGRAMS, 0, false);
    let other_root = DebianHost { dpkg_root: "/target", ..DebianHost::new(&DebianHost::PROGRAMS, 0, true) };
    let no_programs = DebianHost::new(&[], 0, false);
    for (line, expected) in MAINTAINER_STEPS {
        let on_disk =
            Vec::from_iter(expected.iter().copied().filter(|call| [RECORD, DISABLE].contains(call)));
        assert_eq!(not_booted.calls(line), on_disk, "{line}");
        assert_eq!(other_root.calls(line), on_disk, "{line}");
        // It must succeed in silence.
        no_programs.calls(line);
    }
}

/// Later versions may add keys, but not lose or change one.
fn assert_kept(stored: &Value, read: &Value, place: &str) {
    match (stored, read) {
        (Value::Object(stored), _) => {
            stored.iter().for_each(|(key, value)| assert_kept(value, &read[key], &format!("{place}.{key}")))
        }
        (Value::Array(stored), Value::Array(read)) if stored.len() == read.len() => {
            stored.iter().zip(read).for_each(|(stored, read)| assert_kept(stored, read, place))
        }
        // `check` prints shares with their unit.
        (Value::Number(stored), Value::String(read)) if read.ends_with('%') => {
            assert_eq!(stored.as_f64(), read.parse().ok().map(narrows_aqm::units::Share::get), "{place}")
        }
        _ => assert_eq!(stored, read, "{place}"),
    }
}

#[test]
fn stored_settings_mean_what_they_did() {
    let first = ["format-1/router.yaml", "format-1/scenario.yaml", "format-1/links.yaml"];
    let second = ["release-0.2.0/router.yaml", "release-0.2.0/scenario.yaml", "release-0.2.0/hosts.yaml"];
    for name in [first, second].concat() {
        let file = path("tests").join(name);
        let [stored, read] =
            [fs::read_to_string(&file).unwrap(), narrows(&["check", file.to_str().unwrap()])];
        let [stored, read] = [stored, read].map(|text| Document::parse(name, &text).unwrap().to_json());
        assert_kept(&stored, &read, name);
    }
}

#[test]
fn stored_results_open_whole() {
    assert_results_open(&path("tests/format-1"), &["lab", "sim"]);
    assert_results_open(&path("tests/release-0.2.0"), &["lab", "sim", "shell"]);
}

fn assert_results_open(release: &Path, engines: &[&str]) {
    let stored =
        |name: &str| serde_json::from_slice::<Value>(&fs::read(release.join(name)).unwrap()).unwrap();
    assert_kept(
        &stored("run.json"),
        &json!(serde_json::from_value::<Summary>(stored("run.json")).unwrap()),
        "run",
    );
    assert_kept(
        &stored("stats.json"),
        &json!(serde_json::from_value::<Status>(stored("stats.json")).unwrap()),
        "stats",
    );
    for engine in engines {
        let place = release.join(engine);
        let (folder, results) = Folder::open(&place).unwrap();
        assert_kept(&stored(&format!("{engine}/summary.json")), &json!(results), engine);
        let series = folder.series(&results.runs[0]).unwrap();
        let counts = [
            series.link.len(),
            series.flows.len(),
            series.probes.len(),
            series.transfers.len(),
            series.delays.len(),
        ];
        for (name, count) in ["link", "flows", "probes", "transfers", "delays"].into_iter().zip(counts) {
            // A series with no rows has no file.
            let rows = fs::read_to_string(place.join(format!("001-{name}.csv")))
                .map_or(0, |text| text.lines().count() - 1);
            assert_eq!(rows, count, "{name}");
        }
        assert!(!series.link.is_empty());
        let scratch = tempfile::tempdir().unwrap();
        let page = scratch.path().join("page.html");
        narrows(&["report", place.to_str().unwrap(), "--out", page.to_str().unwrap()]);
        assert!(fs::read_to_string(page).unwrap().contains(if *engine == "shell" {
            "ping -q"
        } else {
            "Stored results"
        }));
    }
}

//! The schemas and man pages, and the stored files that every version must read.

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

/// Later versions may add keys, but not lose or change one.
fn assert_kept(stored: &Value, read: &Value, place: &str) {
    match (stored, read) {
        (Value::Object(stored), _) => {
            stored.iter().for_each(|(key, value)| assert_kept(value, &read[key], &format!("{place}.{key}")))
        }
        (Value::Array(stored), Value::Array(read)) if stored.len() == read.len() => {
            stored.iter().zip(read).for_each(|(stored, read)| assert_kept(stored, read, place))
        }
        _ => assert_eq!(stored, read, "{place}"),
    }
}

#[test]
fn stored_settings_mean_what_they_did() {
    for name in ["router.yaml", "scenario.yaml", "links.yaml"] {
        let file = path("tests/format-1").join(name);
        let [stored, read] =
            [fs::read_to_string(&file).unwrap(), narrows(&["check", file.to_str().unwrap()])];
        let [stored, read] = [stored, read].map(|text| Document::parse(name, &text).unwrap().to_json());
        assert_kept(&stored, &read, name);
    }
}

#[test]
fn stored_results_open_whole() {
    let stored = |name: &str| {
        serde_json::from_slice::<Value>(&fs::read(path("tests/format-1").join(name)).unwrap()).unwrap()
    };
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
    for engine in ["lab", "sim"] {
        let place = path("tests/format-1").join(engine);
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
            assert_eq!(
                fs::read_to_string(place.join(format!("001-{name}.csv"))).unwrap().lines().count(),
                1 + count
            );
        }
        let scratch = tempfile::tempdir().unwrap();
        let page = scratch.path().join("page.html");
        narrows(&["report", place.to_str().unwrap(), "--out", page.to_str().unwrap()]);
        assert!(fs::read_to_string(page).unwrap().contains("Stored results"));
    }
}

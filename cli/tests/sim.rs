//! `narrows sim`, and sweeps in slices.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::{Command, Output};

const NARROWS: &str = env!("CARGO_BIN_EXE_narrows");
const SWEEP: &str = "duration: 8s\nrepeats: 2\nlink: { rate: 5mbit, loss: 0.5%, jitter: 1ms }\n\
                     flows: [{ tcp: cubic, count: 4, rtt: 20ms..60ms, ecn: true }, { tcp: reno, size: 20kB }, { udp: 1mbit }]\n\
                     vary: { link.aqm: [red, vrc], flows.0.count: [20, 2] }\n";

fn workshop() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("s.yaml"), SWEEP).unwrap();
    folder
}

fn narrows(folder: &Path, line: &str) -> Output {
    Command::new(NARROWS).current_dir(folder).args(line.split(' ')).output().unwrap()
}

fn succeed(folder: &Path, line: &str) -> String {
    let output = narrows(folder, line);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

fn files(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let entries = fs::read_dir(folder).unwrap().map(Result::unwrap).filter(|entry| entry.path().is_file());
    entries.map(|entry| (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())).collect()
}

#[test]
fn every_file_is_the_same_for_any_number_of_threads_and_differs_with_the_seed() {
    let shop = workshop();
    for line in ["-j 1 --out one", "-j 5 --out five", "--set seed=9 --out other"] {
        succeed(shop.path(), &format!("sim s.yaml {line}"));
    }
    let [one, five, other] = ["one", "five", "other"].map(|name| files(&shop.path().join(name)));
    assert!(one == five && one.len() == 8 * 5 + 2);
    assert!(one["001-link.csv"] != other["001-link.csv"]);
}

#[test]
fn slices_made_by_gnu_parallel_merge_into_the_whole_sweep() {
    let shop = workshop();
    succeed(shop.path(), "sim s.yaml --out whole");
    let mut parallel = Command::new("parallel");
    parallel.current_dir(&shop).env("PARALLEL_HOME", shop.path()).args(["--quote", NARROWS]);
    let output = parallel.args("sim s.yaml --shard {}/3 --out part-{} ::: 1 2 3".split(' ')).output();
    assert!(output.expect("GNU parallel is needed; run scripts/setup").status.success());

    assert!(succeed(shop.path(), "report part-3 part-1 --out some.html").contains("only 5 of the 8 runs"));
    succeed(shop.path(), "report part-2 part-3 part-1 part-2 --merge joined");
    assert!(files(&shop.path().join("joined")) == files(&shop.path().join("whole")));
    // Another slice may not pass for this one.
    assert_eq!(narrows(shop.path(), "sim s.yaml --shard 2/3 --out part-1").status.code(), Some(2));
    assert_eq!(narrows(shop.path(), "report whole part-1 --merge mixed").status.code(), Some(2));
}

#[test]
fn bad_arguments_exit_with_2_and_their_cause() {
    let shop = workshop();
    for (line, expected) in [
        ("--shard 0/3", "from 1 to N"),
        ("--shard 4/3", "from 1 to N"),
        ("--shard 1/0", "from 1 to N"),
        ("--jobs 0", "--jobs"),
        ("--set flows.0.tcp=vegas", "`vegas` is not modelled"),
        ("--set flows=[{\"name\":\"mine\",\"command\":\"true\"}]", "the group `mine` runs real programs"),
    ] {
        let output = narrows(shop.path(), &format!("sim s.yaml {line}"));
        assert!(
            output.status.code() == Some(2) && String::from_utf8_lossy(&output.stderr).contains(expected),
            "{output:?}"
        );
    }
}

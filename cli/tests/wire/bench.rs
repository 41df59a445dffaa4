//! `narrows bench`, with trials far too short to measure speed.

use std::process::Output;

use anyhow::Result;
use narrows_testbed::net::{Links, Namespace};
use serde_json::Value;

use crate::support::NARROWS;

crate::tests![it_measures_on_its_own_veths_and_names_missing_peers, it_uses_named_interfaces_or_says_why_not];

const SHORT: [&str; 6] = ["bench", "--json", "--sizes", "508B", "--trial", "100ms"];

/// A stall may leave the generator short, and the shaper untested. That is said, and is then tried again.
fn measure(run: impl Fn() -> std::io::Result<Output>) -> Result<Value> {
    for _ in 0..3 {
        let output = run()?;
        assert!(output.status.success(), "{output:?}");
        let report: Value = serde_json::from_slice(&output.stdout)?;
        if report["shaper"][1]["limited_by"] != "generator" {
            return Ok(report);
        }
    }
    anyhow::bail!("three times, the generator could not send 12.5 Mbit/s")
}

fn assert_measured(run: impl Fn() -> std::io::Result<Output>) -> Result<Value> {
    let report = measure(run)?;
    let number = |pointer: &str| report.pointer(pointer).and_then(Value::as_f64).unwrap_or(f64::NAN);
    let is_generator = report["throughput"][0]["limited_by"] == "generator";
    assert_eq!(number("/throughput/0/lossless_pps") == number("/throughput/0/generator_pps"), is_generator);
    assert!(
        (number("/throughput/0/lossless_mbit_s") - number("/throughput/0/lossless_pps") * 508.0 * 8e-6).abs()
            < 1e-6
    );
    // Unshaped, it would be 12.5.
    assert!((number("/shaper/1/measured_mbit_s") - 10.0).abs() < 1.0, "{report}");
    assert!(
        number("/delay/3/setting_ms") == 100.0 && (0.0..30e3).contains(&number("/delay/3/excess/p50_us")),
        "{report}"
    );
    Ok(report)
}

fn it_measures_on_its_own_veths_and_names_missing_peers() -> Result<()> {
    let host = Namespace::new()?;
    let report = assert_measured(|| {
        host.command(NARROWS).args(SHORT).arg("--peers").env("PATH", "/nowhere").output()
    })?;
    let missing = Vec::from_iter(report["missing"].as_array().unwrap().iter().map(|peer| &peer["forwarder"]));
    assert_eq!(missing, ["testpmd", "htb", "tbf"]);
    let skipped = report["skipped"].to_string();
    assert!(
        skipped.contains("iperf3 is not installed") && skipped.contains("dpdk-testpmd is not"),
        "{skipped}"
    );
    Ok(())
}

fn it_uses_named_interfaces_or_says_why_not() -> Result<()> {
    let host = Namespace::new()?;
    host.silence()?;
    let mut links = Links::of(&host)?;
    for pair in [["a", "x"], ["b", "y"]] {
        links.add_veth(pair[0], pair[1], &host)?;
        pair.into_iter().try_for_each(|name| links.bring_up(name, 1500))?;
    }
    let bench =
        |tester| host.command(NARROWS).args(SHORT).args(["--ports", "a,b", "--tester", tester]).output();
    assert_measured(|| bench("x,y"))?;
    for (tester, status, expected) in
        [("x", 2, "two interfaces"), ("x,a", 2, "all different"), ("x,z", 1, "tester's interfaces")]
    {
        let output = bench(tester)?;
        assert!(
            output.status.code() == Some(status)
                && String::from_utf8_lossy(&output.stderr).contains(expected),
            "{output:?}"
        );
    }
    Ok(())
}

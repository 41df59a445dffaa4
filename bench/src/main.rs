//! Benchmarks on real interfaces. Each prints a Markdown table, and exits with 1 if it missed its goal.

mod accuracy;
mod auto;
mod linux_aqms;
mod ns2;
mod ring;
mod routes;
mod sim_and_lab;
mod tcp;
mod verdicts;
mod veth_loop;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use narrows_router::Cores;
use narrows_router::yaml::Document;
use narrows_testbed::results::Run;
use narrows_testbed::scenario::{Overrides, Plan};
use narrows_testbed::sweep::Engine;

/// Measures narrows on veths in namespaces of its own. Needs root, and a machine with nothing else to do.
#[derive(Parser)]
struct Arguments {
    /// The benchmarks to run; by default all
    benchmarks: Vec<Benchmark>,
    /// The binary under test
    #[arg(long, default_value = "target/release/narrows")]
    narrows: PathBuf,
    /// How many times `loop` and `routes` start both forwarders afresh
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
}

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    /// Forwarding rate in a veth loop, beside dpdk-testpmd
    Loop,
    /// Routing with 100,000 routes, beside a small table
    Routes,
    /// Accuracy of the shaper
    Rate,
    /// Accuracy of the delay line, beside a bare veth
    Delay,
    /// Resident memory
    Memory,
    /// The control laws under Linux Reno
    Tcp,
    /// The simulator's speed and memory, beside ns-2
    SimSpeed,
    /// The simulator's results, beside ns-2's
    SimNs2,
    /// The simulator's results, beside the lab's
    SimLab,
    /// The time that `narrows design` takes
    DesignSpeed,
    /// Verdicts beside simulated packets; redraws docs/verdicts.svg
    Verdicts,
    /// PIE, CoDel and FQ-CoDel under Linux CUBIC, beside Linux's own figures
    LinuxAqms,
    /// `auto` beside PIE, CoDel and DualPI2, over simulated rates, round trips and loads
    AutoMap,
    /// Six of those points under Linux TCP
    AutoLab,
}

fn main() -> anyhow::Result<ExitCode> {
    let Arguments { benchmarks, narrows, rounds } = Arguments::parse();
    let chosen = if benchmarks.is_empty() { Benchmark::value_variants() } else { &benchmarks };
    let cores = Cores::split(None)?;
    let mut all_met = true;
    for benchmark in chosen {
        all_met &= match benchmark {
            Benchmark::Loop => veth_loop::run(&narrows, &cores, rounds)?,
            Benchmark::Routes => routes::run(&narrows, rounds)?,
            Benchmark::Rate => accuracy::rate(&narrows, &cores)?,
            Benchmark::Delay => accuracy::delay(&narrows, &cores)?,
            Benchmark::Memory => accuracy::memory(&narrows, &cores)?,
            Benchmark::DesignSpeed => verdicts::speed(&narrows)?,
            Benchmark::Verdicts => verdicts::against_packets()?,
            Benchmark::LinuxAqms => linux_aqms::run()?,
            Benchmark::AutoMap => auto::map()?,
            Benchmark::AutoLab => auto::in_lab()?,
            Benchmark::Tcp => tcp::run()?,
            Benchmark::SimSpeed => ns2::speed(&narrows, &cores)?,
            Benchmark::SimNs2 => ns2::agreement(&narrows, &cores)?,
            Benchmark::SimLab => sim_and_lab::run()?,
        };
        println!();
    }
    Ok(if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Runs the first case of a scenario once.
fn run_once<E: Engine<Error: std::error::Error + Send + Sync + 'static>>(
    engine: &E,
    scenario: &str,
) -> anyhow::Result<Run> {
    let case = Plan::new(&Document::parse("benchmark", scenario)?, &Overrides::default(), |_| Ok(()))?
        .cases
        .remove(0);
    Ok(Run::assess(1, &case, 1, engine.run(&case.scenario, 1, &|_| {})?).0)
}

fn print_header(titles: &[&str]) {
    println!("| {} | Goal |\n|{}", titles.join(" | "), "---|".repeat(titles.len() + 1));
}

/// Prints a row with its verdict, and returns the verdict.
fn print_row(cells: &[String], is_met: bool) -> bool {
    println!("| {} | {} |", cells.join(" | "), if is_met { "met" } else { "MISSED" });
    is_met
}

/// NaN for no values, which meets no goal.
fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get((share * sorted.len().saturating_sub(1) as f64).round() as usize).copied().unwrap_or(f64::NAN)
}

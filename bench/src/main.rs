//! Benchmarks on real interfaces. Each prints a Markdown table, and exits with 1 if it missed its goal.

mod auto;
mod bursty;
mod callgrind;
mod fast_ports;
mod footprint;
mod joint_verdicts;
mod linux_aqms;
mod ns2;
mod offloads;
mod pipeline;
mod recovery;
mod report_speed;
mod ring;
mod routes;
mod sender_cost;
mod sim_and_lab;
mod sim_and_linux;
mod soak;
mod tcp;
mod trace_loading;
mod verdicts;
mod veth_loop;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use narrows_bench::RouterProcess;
use narrows_bench::running::{Runner, first_case, run_seed};
use narrows_router::Cores;
use narrows_testbed::results::Run;
use narrows_testbed::scenario::Case;
use narrows_testbed::sim::Simulator;

/// Measures narrows on veths in namespaces of its own. Needs root, and a machine with nothing else to do.
#[derive(Parser)]
struct Arguments {
    /// The benchmarks to run; by default all but `sim-linux-lab`, which rewrites stored figures
    benchmarks: Vec<Benchmark>,
    /// The binary under test
    #[arg(long, default_value = "target/release/narrows")]
    narrows: PathBuf,
    /// How many times a comparison starts both forwarders afresh
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// How long each soak lasts
    #[arg(long, default_value = "10min")]
    soak_for: narrows_aqm::units::Span,
    /// Mahimahi's `traces` folder, for `traces` and `bursty`
    #[arg(long, value_name = "DIR")]
    traces: Option<PathBuf>,
    /// What `instructions` runs under callgrind: a law, the packets held, the flows, and the packets to send
    #[arg(long, hide = true, num_args = 4)]
    workload: Vec<String>,
    /// The scenario that `sim-senders` runs under callgrind
    #[arg(long, hide = true)]
    simulate: Option<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Benchmark {
    /// Forwarding rate in a veth loop, beside dpdk-testpmd and the kernel's bridge
    Loop,
    /// Forwarding rate through two vhost-user ports, beside dpdk-testpmd
    Vhost,
    /// TCP between namespaces whose offloads are untouched, beside the kernel's bridge with HTB
    Merged,
    /// The lab's results with offloads, beside those without
    Offloads,
    /// The lab at 5 Gbit/s
    FastLab,
    /// Routing with 100,000 routes, beside a small table
    Routes,
    /// An idle router's share of a core
    Idle,
    /// Overload with live changes, pauses and link flaps
    Soak,
    /// The same with merged packets, on packet sockets
    SoakPacket,
    /// The same on vhost-user ports
    SoakVhost,
    /// Resident memory
    Memory,
    /// The time and memory that a trace of a million rows takes to load, beside awk
    TraceLoading,
    /// The time that a report of 200 runs takes to open in Chromium
    Report,
    /// The control laws under Linux Reno
    Tcp,
    /// The simulator's speed and memory, beside ns-2
    SimSpeed,
    /// The simulator's results, beside ns-2's
    SimNs2,
    /// The simulator's results on Park's link, beside the lab's
    SimLab,
    /// The simulator's Linux stack, beside the lab's stored figures
    SimLinux,
    /// The same, after measuring those that are missing or were disturbed
    SimLinuxLab,
    /// The cost of the simulator's Linux stack, beside its ns-2 one and as the window grows
    SimSenders,
    /// The time that `narrows design` takes
    DesignSpeed,
    /// Verdicts beside simulated packets; redraws docs/images/verdicts.svg
    Verdicts,
    /// The same for links that share flows
    JointVerdicts,
    /// What every law carries after a gap, a trickle, a flood or an idle time, beside CoDel
    Recovery,
    /// The same for PI, VRC and `auto` under Linux TCP
    RecoveryLab,
    /// The papers' laws on measured cellular traces, beside CoDel
    Traces,
    /// `auto` beside its peers at any target, on cellular, satellite and Wi-Fi links; redraws docs/images/bursty-links.svg
    Bursty,
    /// PIE, CoDel and FQ-CoDel under Linux CUBIC, beside Linux's own figures
    LinuxAqms,
    /// `auto` beside PIE, CoDel and DualPI2, over simulated rates, round trips and loads; rewrites docs/validation/steady-map.csv
    AutoMap,
    /// Six of those points under Linux TCP
    AutoLab,
    /// Instructions for a packet in memory, by callgrind, and how they vary with packets held and flows
    Instructions,
    /// The packet rate in memory, beside DPDK's rte_sched
    Sched,
}

fn main() -> anyhow::Result<ExitCode> {
    let Arguments { benchmarks, narrows, rounds, soak_for, traces, workload, simulate } = Arguments::parse();
    if let [kind, held, flows, packets] = &workload[..] {
        pipeline::Workload::new(kind, held.parse()?, flows.parse()?)?.run(packets.parse()?);
        return Ok(ExitCode::SUCCESS);
    }
    if let Some(scenario) = simulate {
        run_once(&Simulator::default(), &scenario)?;
        return Ok(ExitCode::SUCCESS);
    }
    let usual = Benchmark::value_variants().iter().copied().filter(|&name| name != Benchmark::SimLinuxLab);
    let chosen = if benchmarks.is_empty() { usual.collect() } else { benchmarks };
    let cores = Cores::split(None)?;
    let mut all_met = true;
    for benchmark in chosen {
        all_met &= match benchmark {
            Benchmark::Loop => veth_loop::run(&narrows, &cores, rounds)?,
            Benchmark::Vhost => fast_ports::vhost_user(&narrows, &cores, rounds)?,
            Benchmark::Merged => fast_ports::tcp(&cores, rounds)?,
            Benchmark::Offloads => offloads::agreement()?,
            Benchmark::FastLab => offloads::fast_lab(&narrows)?,
            Benchmark::Routes => routes::run(&narrows, rounds)?,
            Benchmark::Idle => footprint::idle(&narrows)?,
            Benchmark::Soak => soak::run(&soak::Veths::single()?, &narrows, &cores, soak_for)?,
            Benchmark::SoakPacket => soak::run(&soak::Veths::merged()?, &narrows, &cores, soak_for)?,
            Benchmark::SoakVhost => soak::run(&soak::Guests::new()?, &narrows, &cores, soak_for)?,
            Benchmark::TraceLoading => trace_loading::run(&narrows)?,
            Benchmark::Report => report_speed::run(&narrows)?,
            Benchmark::Memory => footprint::memory(&narrows, &cores)?,
            Benchmark::DesignSpeed => verdicts::speed(&narrows)?,
            Benchmark::Verdicts => verdicts::against_packets()?,
            Benchmark::JointVerdicts => joint_verdicts::against_packets()?,
            Benchmark::Recovery => recovery::simulated()?,
            Benchmark::RecoveryLab => recovery::in_lab()?,
            Benchmark::Traces => bursty::papers_laws(traces.as_deref())?,
            Benchmark::Bursty => bursty::curves(traces.as_deref())?,
            Benchmark::LinuxAqms => linux_aqms::run()?,
            Benchmark::AutoMap => auto::map()?,
            Benchmark::AutoLab => auto::in_lab()?,
            Benchmark::Instructions => pipeline::instructions()?,
            Benchmark::Sched => pipeline::beside_sched(&cores)?,
            Benchmark::Tcp => tcp::run()?,
            Benchmark::SimSpeed => ns2::speed(&narrows, &cores)?,
            Benchmark::SimNs2 => ns2::agreement(&narrows, &cores)?,
            Benchmark::SimLinux => sim_and_linux::compare()?,
            Benchmark::SimLinuxLab => sim_and_linux::measure()?,
            Benchmark::SimSenders => sender_cost::run()?,
            Benchmark::SimLab => sim_and_lab::run()?,
        };
        println!();
    }
    Ok(if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Runs a case once, with the first seed.
fn run_case(engine: &impl Runner, case: &Case) -> anyhow::Result<Run> {
    Ok(run_seed(engine, case, 1)?.0)
}

/// Likewise, for the first case of a scenario's text.
fn run_once(engine: &impl Runner, scenario: &str) -> anyhow::Result<Run> {
    run_case(engine, &first_case(scenario)?)
}

/// Stops a router whose frames went round in a loop. If it lost any, its rate is not that of the whole load.
fn stop_without_loss(router: RouterProcess) -> anyhow::Result<()> {
    let ports = router.stop()?.summary.ports;
    let lost: u64 = ports.values().map(|port| port.dropped.total() + port.unintended_loss).sum();
    anyhow::ensure!(lost == 0, "narrows lost {lost} of the circulating frames");
    Ok(())
}

fn print_header(titles: &[&str]) {
    println!("| {} | Goal |\n|{}", titles.join(" | "), "---|".repeat(titles.len() + 1));
}

/// Prints a row with its verdict, and returns the verdict.
fn print_row(cells: &[String], is_met: bool) -> bool {
    println!("| {} | {} |", cells.join(" | "), if is_met { "met" } else { "MISSED" });
    is_met
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// NaN for no values, which meets no goal.
fn percentile(values: &[f64], percent: usize) -> f64 {
    narrows_formats::statistics::percentile(&mut values.to_vec(), percent).unwrap_or(f64::NAN)
}

/// For rounds of our rate and a peer's: the two medians in millions, and their ratio's median and range. Also that median.
fn compared(rounds: &[(f64, f64)]) -> (Vec<String>, f64) {
    let of =
        |pick: fn(&(f64, f64)) -> f64, percent| percentile(&Vec::from_iter(rounds.iter().map(pick)), percent);
    let [least, median, most] = [0, 50, 100].map(|percent| of(|(ours, theirs)| ours / theirs, percent));
    let figures = [of(|round| round.0, 50) / 1e6, of(|round| round.1, 50) / 1e6, median]
        .map(|figure| format!("{figure:.2}"));
    (figures.into_iter().chain([format!("{least:.2} to {most:.2}")]).collect(), median)
}

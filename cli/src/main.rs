//! The `narrows` command: arguments and printing.

mod commands;
mod output;
mod queue_table;
mod stability;
mod surprises;
mod table;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{Parser, Subcommand};
use narrows_formats::yaml::FileError;
use narrows_testbed::results::FolderError;
use signal_hook::consts::{SIGINT, SIGTERM};

use commands::linux;
use commands::{check, design, generate, report, sim};
use output::{BadArgument, note};

/// A bottleneck router with a choice of active queue management.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Forward between interfaces or VMs until SIGINT, SIGTERM or the duration
    Run(linux::Run),
    /// Read or change a running router
    Ctl(linux::Ctl),
    /// Watch a running router
    Top(linux::Top),
    /// Say what on this host would hinder a run, and what cures it; changes nothing
    Doctor(linux::Doctor),
    /// Validate a configuration or a scenario, and print its effective values; needs neither root nor the interfaces
    Check {
        /// The YAML file, or a built-in scenario's name
        file: PathBuf,
    },
    /// Run a scenario with real TCP, in network namespaces of its own
    Lab(linux::Lab),
    /// Run a scenario with modelled TCP, in virtual time; needs no root
    Sim(sim::Arguments),
    /// Design an AQM's gains for a link, or judge whether given ones are stable
    Design(design::Arguments),
    /// Draw one page from one or more folders of results, joining the shards of a sweep
    Report(report::Arguments),
    /// Run a command behind a bottleneck
    Shell(linux::Shell),
    /// Measure the highest rate without loss, latency under load, and the shaper's and the delay's accuracy
    Bench(linux::Bench),
    /// Print the JSON Schema of a kind of YAML file, for editors
    Schema {
        /// The kind
        kind: generate::FileKind,
    },
    /// One host's part in `lab --hosts`, which starts it by SSH
    #[cfg(all(feature = "linux", target_os = "linux"))]
    #[command(hide = true)]
    Agent { ssh_connection: String },
    /// Make shell completions or man pages
    #[command(subcommand)]
    Generate(generate::Product),
}

fn main() -> ExitCode {
    execute(Arguments::parse().command).unwrap_or_else(|error| {
        note(format_args!("narrows: {error:#}"));
        let is_bad_folder =
            error.downcast_ref().is_some_and(|error| !matches!(error, FolderError::Unwritable(..)));
        let is_bad_input = error.is::<FileError>() || error.is::<BadArgument>() || is_bad_folder;
        ExitCode::from(if is_bad_input { 2 } else { 1 })
    })
}

fn execute(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Run(arguments) => linux::run(&arguments)?,
        Command::Ctl(arguments) => linux::ctl(arguments)?,
        Command::Top(arguments) => linux::top(&arguments)?,
        Command::Doctor(arguments) => return linux::doctor(&arguments),
        Command::Check { file } => check::check(&file)?,
        Command::Lab(arguments) => linux::lab(&arguments)?,
        Command::Sim(arguments) => sim::sim(&arguments)?,
        Command::Design(arguments) => design::design(&arguments)?,
        Command::Report(arguments) => report::report(&arguments)?,
        Command::Bench(arguments) => linux::bench(&arguments)?,
        Command::Schema { kind } => generate::schema(kind)?,
        Command::Generate(product) => generate::generate(product)?,
        #[cfg(all(feature = "linux", target_os = "linux"))]
        Command::Agent { ssh_connection } => narrows_testbed::lab::serve_agent(&ssh_connection)?,
        Command::Shell(arguments) => return linux::shell(arguments),
    }
    Ok(ExitCode::SUCCESS)
}

/// A flag that SIGINT and SIGTERM set. Once it is set, they end the process at once.
fn interruption() -> std::io::Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, Arc::clone(&flag))?;
        signal_hook::flag::register(signal, Arc::clone(&flag))?;
    }
    Ok(flag)
}

//! The `narrows` command: arguments and printing.

mod check;
mod lab;
mod output;
mod run;
mod table;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{Parser, Subcommand};
use narrows_router::yaml::FileError;
use signal_hook::consts::{SIGINT, SIGTERM};

use output::{BadPath, note};

/// A bottleneck router with a choice of active queue management.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Forward between two interfaces until SIGINT, SIGTERM or the duration
    Run(run::Arguments),
    /// Validate a configuration and print its effective values; needs neither root nor the interfaces
    Check {
        /// The YAML file
        file: PathBuf,
    },
    /// Compare the AQMs under real TCP, in network namespaces of its own
    Lab,
}

fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Run(arguments) => run::run(&arguments),
        Command::Check { file } => check::check(&file),
        Command::Lab => lab::lab(),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    note(format_args!("narrows: {error:#}"));
    let is_bad_input = error.is::<FileError>() || error.is::<BadPath>();
    ExitCode::from(if is_bad_input { 2 } else { 1 })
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

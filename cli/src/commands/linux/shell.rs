//! `narrows shell`.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use narrows_aqm::algorithm::AqmConfig;
use narrows_aqm::units::{QueueLength, Rate, Share, Span};
use narrows_aqm::{LinkConfig, Loss};
use narrows_testbed::lab::{Lab, LabError};
use narrows_testbed::net::Dumbbell;
use narrows_testbed::scenario::Offloads;
use narrows_testbed::shell::Shell;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use crate::output::{BadArgument, note};

#[derive(clap::Args)]
pub struct Arguments {
    /// The rate in each direction, such as 10mbit
    #[arg(long)]
    rate: Rate,
    /// The round trip, without queueing, such as 50ms
    #[arg(long)]
    rtt: Span,
    /// The AQM in each direction [default: taildrop]
    #[arg(long, value_name = "KIND")]
    aqm: Option<AqmConfig>,
    /// The buffer in each direction, such as 100p [default: 250ms]
    #[arg(long)]
    buffer: Option<QueueLength>,
    /// Random loss in each direction, such as 1%
    #[arg(long)]
    loss: Option<Share>,
    /// Make TCP ask for ECN
    #[arg(long)]
    ecn: bool,
    /// Whether the hosts use TSO and GRO; true, false, or auto, with which they do above 605 Mbit/s
    #[arg(long, value_name = "CHOICE", default_value = "auto", value_parser = parse_offloads)]
    offloads: Offloads,
    /// A shell command to run on the far host, whose address is in $NARROWS_FAR_HOST; may be repeated
    #[arg(long, value_name = "COMMAND")]
    server: Vec<OsString>,
    /// The command; by default your shell
    #[arg(last = true)]
    command: Vec<OsString>,
}

fn parse_offloads(text: &str) -> Result<Offloads, serde_json::Error> {
    serde_json::from_value(text.into())
}

pub fn shell(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let mut link = LinkConfig::default();
    link.rate = Some(arguments.rate);
    link.aqm = arguments.aqm;
    link.buffer = arguments.buffer;
    link.loss = arguments.loss.map(Loss::Random);
    let mut shell = Shell::new(link, arguments.rtt).map_err(|error| BadArgument(error.to_string()))?;
    shell.command = arguments.command;
    shell.servers = arguments.server;
    shell.ecn = arguments.ecn;
    shell.offloads = arguments.offloads;

    let terminated = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&terminated))?;
    }
    // The terminal sends these to the command as well, and it decides what they mean.
    for signal in [SIGINT, SIGQUIT] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    let lab = Lab::new(terminated)?;
    crate::commands::linux::lab::announce(&lab, shell.uses_offloads());
    if shell.command.is_empty() {
        note(format_args!(
            "the far host is ${} ({}); leave with `exit`",
            Shell::FAR_HOST_VARIABLE,
            Dumbbell::RIGHT_ADDRESS
        ));
    }
    let exit = match shell.run(&lab) {
        // The statuses that shells give.
        Err(LabError::Command { program, cause }) => {
            note(format_args!("narrows: cannot run `{program}`: {cause}"));
            return Ok(ExitCode::from(if cause.kind() == ErrorKind::NotFound { 127 } else { 126 }));
        }
        outcome => outcome?,
    };
    let lost: u64 = exit.summary.ports.values().map(|port| port.unintended_loss).sum();
    if lost > 0 {
        note(format_args!("warning: {lost} packets were lost unasked; the router could not keep up"));
    }
    if let Some(limit_mbit_s) = exit.limit_mbit_s {
        let cure = if shell.uses_offloads() { "" } else { "; try `--offloads true`" };
        note(format_args!(
            "warning: this machine could not carry {}: the router was fully busy at {limit_mbit_s:.0} Mbit/s{cure}",
            arguments.rate
        ));
    }
    Ok(exit.status.into())
}

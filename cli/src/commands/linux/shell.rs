//! `narrows shell`.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use narrows_aqm::units::Span;
use narrows_testbed::lab::{Lab, LabError};
use narrows_testbed::report::Report;
use narrows_testbed::results::{Folder, Results, Run, Series};
use narrows_testbed::scenario::Offloads;
use narrows_testbed::shell::{LinkFlags, Links, Shell};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use crate::commands::linux::summary;
use crate::output::note;
use crate::stability::warn;

#[derive(clap::Args)]
pub struct Arguments {
    /// The rate in each direction, such as 10mbit [default: no limit]
    #[arg(long)]
    rate: Option<String>,
    /// The rate toward the command, or a trace file
    #[arg(long, value_name = "RATE_OR_TRACE")]
    down: Option<String>,
    /// The rate away from the command, or a trace file
    #[arg(long, value_name = "RATE_OR_TRACE")]
    up: Option<String>,
    /// The round trip, without queueing, such as 50ms [default: 0s]
    #[arg(long)]
    rtt: Option<Span>,
    /// The AQM in each direction that has a rate [default: taildrop]
    #[arg(long, value_name = "KIND")]
    aqm: Option<String>,
    /// The buffer in each direction that has a rate, such as 100p [default: 250ms]
    #[arg(long)]
    buffer: Option<String>,
    /// Random loss in each direction, such as 1%
    #[arg(long)]
    loss: Option<String>,
    /// A YAML file with `down` and `up`, each with a link's settings; the flags above override it
    #[arg(long, value_name = "FILE")]
    link: Option<PathBuf>,
    /// Let the command reach what this host reaches; its loopback is then $NARROWS_OUTSIDE_HOST. Needs slirp4netns
    #[arg(long)]
    outside: bool,
    /// Write results and a report to this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Replace the results that the folder holds
    #[arg(long, requires = "out")]
    overwrite: bool,
    /// The longest to wait, after the command, for data that it has sent
    #[arg(long, value_name = "T", default_value = "10s")]
    drain: Span,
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
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

fn parse_offloads(text: &str) -> Result<Offloads, serde_json::Error> {
    serde_json::from_value(text.into())
}

pub fn shell(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let Arguments { rate, down, up, rtt, aqm, buffer, loss, link, .. } = arguments;
    let links = Links::new(LinkFlags { file: link, rate, down_and_up: [down, up], rtt, aqm, buffer, loss })?;
    let doubts = links.document.doubts();
    let mut shell = Shell::between(links)?;
    warn(&[doubts, crate::surprises::of_shell(shell.config())].concat());
    crate::commands::check::describe_traces(&shell.config().ports.0).iter().for_each(note);
    shell.command = arguments.command;
    shell.servers = arguments.server;
    shell.ecn = arguments.ecn;
    shell.offloads = arguments.offloads;
    shell.outside = arguments.outside;
    shell.drain = arguments.drain;
    shell.terminal.note = |line| note(line);
    shell.terminal.review = crate::surprises::of_shell;
    shell.terminal.keeps_results = arguments.out.is_some();

    let terminated = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&terminated))?;
    }
    // The terminal sends these to the command as well, and it decides what they mean.
    for signal in [SIGINT, SIGQUIT] {
        signal_hook::flag::register(signal, Arc::clone(&shell.terminal.impatience))?;
    }
    let lab = Lab::new(terminated)?;
    let claim = |path: PathBuf| Folder::claim(&path, shell.fresh_results(), arguments.overwrite);
    let destination = arguments.out.map(claim).transpose()?;
    crate::commands::linux::lab::announce(&lab, shell.uses_offloads());
    let exit = match shell.run(&lab) {
        // The statuses that shells give.
        Err(LabError::Command { program, cause }) => {
            note(format_args!("narrows: cannot run `{program}`: {cause}"));
            return Ok(ExitCode::from(if cause.kind() == ErrorKind::NotFound { 127 } else { 126 }));
        }
        outcome => outcome?,
    };
    warn(&exit.warnings);
    if let Some(((folder, results), (run, series))) = destination.zip(exit.results) {
        // Standard output belongs to the command.
        note(summary::table(&exit.summary).trim_end());
        save(&folder, results, run, &series)?;
    }
    Ok(exit.status.into())
}

fn save(folder: &Folder, mut results: Results, run: Run, series: &Series) -> anyhow::Result<()> {
    folder.save_series(&run, series)?;
    results.extend([run]);
    folder.save_summary(&results)?;
    let page = folder.path().join(Folder::REPORT);
    Report::draw(&[folder.path().to_owned()])?.save(&page)?;
    note(format_args!("report: {}", page.display()));
    Ok(())
}

/// For `narrows check`.
pub fn check_links(file: &Path) -> anyhow::Result<()> {
    let shell =
        Shell::between(Links::new(LinkFlags { file: Some(file.to_owned()), ..LinkFlags::default() })?)?;
    warn(&crate::surprises::of_shell(shell.config()));
    let ports = shell.config().effective()?.ports;
    crate::output::print(narrows_formats::yaml::to_string(&ports)?)?;
    crate::commands::check::print_traces(&ports.0)
}

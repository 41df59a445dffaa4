//! `narrows lab`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use narrows_formats::yaml::Document;
use narrows_router::Driver;
use narrows_testbed::lab::{Lab, RemoteLab};

use crate::commands::sweep::{self, Pacing};
use crate::output::note;

const PACING: Pacing =
    Pacing { engine: Lab::ENGINE, variant: "", threads: NonZeroUsize::MIN, is_real_time: true };

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    sweep: sweep::Arguments,
    /// Run the senders and the receivers on the two machines that this YAML file names, by SSH
    #[arg(long, value_name = "FILE")]
    hosts: Option<PathBuf>,
}

pub fn lab(arguments: &Arguments) -> anyhow::Result<()> {
    match &arguments.hosts {
        Some(file) => on_hosts(&arguments.sweep, file),
        None => in_namespaces(&arguments.sweep),
    }
}

fn on_hosts(arguments: &sweep::Arguments, file: &Path) -> anyhow::Result<()> {
    let Some(plan) = arguments.plan(RemoteLab::check)? else { return Ok(()) };
    let lab = RemoteLab::new(&Document::read(file)?, crate::interruption()?, |line| note(line))?;
    lab.check_hosts()?;
    arguments.run(&plan, &lab, Pacing { variant: &lab.fingerprint(), ..PACING }, || {})
}

/// For `narrows check`. It connects to nothing.
pub fn check_hosts(file: &Document) -> anyhow::Result<()> {
    RemoteLab::new(file, Default::default(), |line| note(line))?;
    note("this is a file for `narrows lab --hosts`, which will check the hosts themselves");
    crate::output::print(narrows_formats::yaml::to_string(&file.to_json())?)
}

fn in_namespaces(arguments: &sweep::Arguments) -> anyhow::Result<()> {
    let Some(plan) = arguments.plan(Lab::check)? else { return Ok(()) };
    let lab = Lab::new(crate::interruption()?)?;
    plan.cases.iter().try_for_each(|case| lab.check_host(&case.scenario))?;
    let offloading = plan.cases.iter().filter(|case| case.scenario.uses_offloads()).count();
    arguments.run(&plan, &lab, PACING, || {
        announce(&lab, offloading == plan.cases.len());
        if (1..plan.cases.len()).contains(&offloading) {
            note(format_args!(
                "{offloading} of the {} cases use offloads, on packet sockets; to run all alike, set `offloads`",
                plan.cases.len()
            ));
        }
    })
}

pub fn announce(lab: &Lab, offloads: bool) {
    match (lab.driver(), lab.is_rootless()) {
        (_, true) if offloads => {
            note("no privileges, so using a user namespace; with offloads, on packet sockets")
        }
        _ if offloads => note("using offloads, on packet sockets"),
        (Driver::Xdp, _) => note("using AF_XDP"),
        (_, true) => {
            note("no privileges, so using a user namespace and packet sockets, which are slower than AF_XDP")
        }
        (_, false) => note(format_args!(
            "using packet sockets, which are slower, because AF_XDP is not permitted here: {}",
            lab.xdp_obstacle().unwrap_or_default()
        )),
    }
}

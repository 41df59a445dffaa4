//! `narrows doctor`.

use std::process::ExitCode;

use narrows_router::doctor::{self, Finding, Level};

use crate::output::print;

#[derive(clap::Args)]
pub struct Arguments {
    /// The interfaces meant as ports; by default, every Ethernet interface is described
    #[arg(value_name = "INTERFACE")]
    interfaces: Vec<String>,
}

pub fn doctor(Arguments { interfaces: names }: &Arguments) -> anyhow::Result<ExitCode> {
    let (host, interfaces) = (doctor::examine_host(), doctor::examine_interfaces(names)?);
    show("This host", &host)?;
    for (name, findings) in &interfaces {
        show(&format!("\n{}", name.escape_debug()), findings)?;
    }
    // An interface that was not named may not be meant as a port.
    let mut decisive =
        interfaces.iter().filter(|_| !names.is_empty()).flat_map(|(_, findings)| findings).chain(&host);
    Ok(if decisive.any(|finding| finding.level == Level::Problem) {
        ExitCode::FAILURE
    } else {
        ExitCode::SUCCESS
    })
}

fn show(title: &str, findings: &[Finding]) -> anyhow::Result<()> {
    print(format_args!("{title}\n"))?;
    findings.iter().try_for_each(|finding| print(format_args!("  {:<8} {}\n", finding.level, finding.text)))
}

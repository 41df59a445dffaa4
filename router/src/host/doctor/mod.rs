//! What on this host would hinder a run, and what cures it. Nothing here changes anything.

mod host;
mod ports;

use std::fmt;

use crate::RouterError;
use crate::io::interface::{self, Interface};

pub(crate) use host::kernel_version;
pub(crate) use ports::{check_forwarding, warnings_at_start};

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Level {
    /// Nothing to do.
    Fine,
    /// It matters only for some uses.
    Note,
    /// A run would work, but may not measure what was meant.
    Warning,
    /// A run would not start.
    Problem,
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Fine => "ok",
            Self::Note => "note",
            Self::Warning => "warning",
            Self::Problem => "problem",
        })
    }
}

/// One thing that was looked at.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// How much it matters.
    pub level: Level,
    /// What was found and, unless it is fine, the cure.
    pub text: String,
}

impl Finding {
    fn new(level: Level, text: impl ToString) -> Self {
        Self { level, text: text.to_string() }
    }
}

/// Looks at the kernel, this process's rights, and TCP's defaults.
pub fn examine_host() -> Vec<Finding> {
    host::examine()
}

/// Looks at the interfaces `names` or, given none, at every Ethernet interface. Each comes with its name.
pub fn examine_interfaces(names: &[String]) -> Result<Vec<(String, Vec<Finding>)>, RouterError> {
    let all = interface::list().map_err(RouterError::system("list the interfaces"))?;
    let ethernet: Vec<_> =
        all.iter().filter(|found| found.is_ethernet).map(|found| found.name.clone()).collect();
    let named: Vec<_> = names
        .iter()
        .filter_map(|name| Interface::among(&all, name).ok().cloned())
        .filter(|found| found.is_ethernet)
        .collect();
    let examine = |name: &String| match Interface::among(&all, name) {
        Ok(found) => (name.clone(), ports::examine(found, &all, &named)),
        Err(error) => (name.clone(), vec![Finding::new(Level::Problem, error)]),
    };
    Ok(if names.is_empty() { &ethernet } else { names }.iter().map(examine).collect())
}

/// One of this network namespace's settings, such as `ipv4/tcp_ecn`.
fn sysctl(name: &str) -> Option<String> {
    Some(std::fs::read_to_string(format!("/proc/sys/net/{name}")).ok()?.trim().to_owned())
}

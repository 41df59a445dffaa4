//! What became of the user's programs.

use serde::{Deserialize, Serialize};

use crate::scenario::Role;

/// One of a flow's programs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ProgramResult {
    /// Which.
    pub role: Role,
    /// Its exit status or, as shells give it, 128 plus the signal that ended it. `None` if it never ran.
    pub status: Option<u8>,
    /// Whether it was still running at its flow's `stop`, and so was ended by the lab.
    pub stopped: bool,
    /// The name of the file, beside `summary.json`, that holds its output and its messages.
    pub output: String,
}

/// What one program wrote.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ProgramOutput {
    /// The flow's position in the run's `flows`.
    pub flow: usize,
    /// Which of its programs.
    pub role: Role,
    /// Its output and its messages, as they came.
    pub text: String,
}

pub(super) fn output_name(run_number: usize, flow: usize, role: Role) -> String {
    format!("{run_number:03}-flow-{flow}-{}.txt", role.name())
}

pub(super) fn is_output_name(name: &str) -> bool {
    let words = Vec::from_iter(name.split('-'));
    let [run_number, "flow", flow, "client.txt" | "server.txt"] = words[..] else { return false };
    run_number.parse::<usize>().is_ok() && flow.parse::<usize>().is_ok()
}

//! What passes between the lab and an agent: a line of JSON for each message.

use std::io::{self, BufRead, Read, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::linux::lab::traffic::{Findings, FlowReading};
use crate::results::Machine;

/// Begins an agent's first line, before its version. A login script may have written other lines.
pub(super) const GREETING: &str = "narrows agent ";
pub(super) const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The lab says something at least this often, and an agent that hears nothing for ten times as long gives up.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(1);
const LONGEST_LINE_BYTES: u64 = 1 << 30;

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    /// Answered by `Machine`.
    Describe {
        interface: String,
    },
    /// Answered by `Done`, as is the next.
    Prepare(Box<Assignment>),
    Echo,
    /// Sends so many full frames to the other host. Answered by `Done`.
    Knock(u64),
    /// Answered by `Knocks`, with those that have come since the last such question.
    CountKnocks,
    /// The run begins so long after this arrives.
    Begin(Duration),
    Start(usize),
    Stop(usize),
    /// Answered by `Readings`.
    Read(Duration),
    /// Answered by `Findings`.
    Finish,
    /// From the other host, on the way round the bottleneck.
    Frame(Vec<u8>),
    Heartbeat,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Reply {
    /// With the address that SSH comes from.
    Machine(Machine, Option<IpAddr>),
    Done,
    Knocks(u64),
    Readings(Vec<FlowReading>),
    Findings(Findings),
    Frame(Vec<u8>),
    Failed(String),
}

/// One host's part in a run.
#[derive(Serialize, Deserialize)]
pub(super) struct Assignment {
    /// 0 for the left host.
    pub side: usize,
    pub interface: String,
    /// As YAML.
    pub scenario: String,
    pub seed: u64,
    pub folder: Option<PathBuf>,
    /// The left host's and the right one's.
    pub macs: [[u8; 6]; 2],
    pub mtu: u32,
    pub socket_buffer_bytes: u64,
    pub first_send_bytes: u64,
}

pub(super) fn write(mut sink: impl Write, message: &impl Serialize) -> io::Result<()> {
    sink.write_all((serde_json::to_string(message)? + "\n").as_bytes())?;
    sink.flush()
}

/// `None` at the end of the input.
pub(super) fn read_line(source: &mut impl BufRead) -> Option<Vec<u8>> {
    let mut line = Vec::new();
    source.take(LONGEST_LINE_BYTES).read_until(b'\n', &mut line).ok().filter(|&length| length > 0)?;
    Some(line)
}

/// `None` likewise, or if what came is no such message.
pub(super) fn read<T: DeserializeOwned>(source: &mut impl BufRead) -> Option<T> {
    serde_json::from_slice(&read_line(source)?).ok()
}

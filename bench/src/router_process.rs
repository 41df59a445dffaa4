//! `narrows run` as a user would start it.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{ChildStderr, Stdio};

use anyhow::{Context, bail};
use narrows_router::Summary;
use narrows_testbed::net::{Namespace, Process};
use nix::sys::signal::Signal;
use tempfile::TempDir;

/// A router that is forwarding. Dropping it kills it with SIGKILL.
pub struct RouterProcess {
    process: Process,
    stderr: BufReader<ChildStderr>,
    messages: String,
    folder: TempDir,
}

/// What a router left.
#[non_exhaustive]
pub struct Ended {
    /// Its exit status.
    pub status: Option<i32>,
    /// Its standard error.
    pub messages: String,
    /// Its `--summary`.
    pub summary: Summary,
}

impl RouterProcess {
    /// Runs `binary` on the YAML text `config`, and waits until it forwards. If it does not, the
    /// error holds its exit status and messages.
    pub fn start(binary: &Path, namespace: &Namespace, config: &str, flags: &[&str]) -> anyhow::Result<Self> {
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join("router.yaml"), config)?;
        let mut command =
            namespace.command(binary.canonicalize().with_context(|| binary.display().to_string())?);
        command.current_dir(&folder).args(["run", "router.yaml", "--summary", "summary.json"]).args(flags);
        let mut process = Process::spawn(command.stdout(Stdio::null()).stderr(Stdio::piped()))?;
        let stderr = BufReader::new(process.stderr.take().context("no pipe from the router")?);
        let mut router = Self { process, stderr, messages: String::new(), folder };
        router.await_message("forwarding on")?;
        Ok(router)
    }

    /// Its working folder, which holds its configuration as `router.yaml`.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Waits until it says `text`, or ends.
    pub fn await_message(&mut self, text: &str) -> anyhow::Result<()> {
        let start = self.messages.len();
        while !self.messages[start..].contains(text) {
            if self.stderr.read_line(&mut self.messages)? == 0 {
                bail!("{}: {}", self.process.wait()?, self.messages);
            }
        }
        Ok(())
    }

    /// What it had said at the last look.
    pub fn messages(&self) -> &str {
        &self.messages
    }

    /// The most memory that it has had resident.
    pub fn peak_resident_bytes(&self) -> anyhow::Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).context("no VmHWM")?;
        Ok(peak.parse::<narrows_aqm::units::Size>()?.bytes())
    }

    /// The time that its threads have run.
    pub fn processor_time(&self) -> anyhow::Result<std::time::Duration> {
        let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(self.id() as i32))?;
        Ok(clock.now()?.into())
    }

    /// Sends it a signal.
    pub fn signal(&mut self, signal: Signal) -> anyhow::Result<()> {
        Ok(self.process.signal(signal)?)
    }

    /// Ends it with SIGINT, and requires a clean exit.
    pub fn stop(mut self) -> anyhow::Result<Ended> {
        self.signal(Signal::SIGINT)?;
        let ended = self.wait()?;
        anyhow::ensure!(ended.status == Some(0), "the router failed: {}", ended.messages);
        Ok(ended)
    }

    /// Waits for it to end.
    pub fn wait(mut self) -> anyhow::Result<Ended> {
        self.stderr.read_to_string(&mut self.messages)?;
        let status = self.process.wait()?.code();
        let summary =
            fs::read(self.folder.path().join("summary.json")).with_context(|| self.messages.clone())?;
        Ok(Ended { status, messages: self.messages, summary: serde_json::from_slice(&summary)? })
    }
}

//! DPDK's `dpdk-testpmd`, as a peer and as a vhost-user front end.

use std::io::{self, Read, Write};
use std::process::Stdio;

use tempfile::TempDir;

use super::{BenchError, Forwarder};
use crate::linux::net::{Namespace, Process};

const PROGRAM: &str = "dpdk-testpmd";
const PROMPT: &str = "testpmd> ";

/// It runs until this is dropped.
#[derive(Debug)]
pub(super) struct Testpmd {
    pub process: Process,
    _folder: TempDir,
}

impl Testpmd {
    /// `cores` are for its main thread and for forwarding. Unless `options` has `-i`, it forwards at once.
    pub fn start(
        namespace: &Namespace,
        cores: [usize; 2],
        devices: [String; 2],
        options: &[&str],
    ) -> Result<Self, BenchError> {
        let search_path = std::env::var_os("PATH").unwrap_or_default();
        if !std::env::split_paths(&search_path).any(|folder| folder.join(PROGRAM).exists()) {
            return Err(BenchError::Missing(Forwarder::Testpmd, format!("{PROGRAM} is not installed")));
        }
        // It would keep its answers in a buffer.
        let (folder, mut command) = (tempfile::tempdir()?, namespace.command("stdbuf"));
        command.args(["--output=L", PROGRAM]);
        command.env("RUNTIME_DIRECTORY", folder.path());
        command.args(["--no-huge", "-m", "1024", "--no-pci", "--no-telemetry"]);
        command.args(["--lcores", &format!("0@{},1@{}", cores[0], cores[1])]);
        command.args(devices.iter().flat_map(|device| ["--vdev", device]));
        command.args(["--", "--total-num-mbufs=32768", "--forward-mode=io"]).args(options);
        command.stdout(if options.contains(&"-i") { Stdio::piped() } else { Stdio::null() });
        // It runs until its input closes.
        let process = Process::spawn(command.stdin(Stdio::piped()).stderr(Stdio::null()))?;
        Ok(Self { process, _folder: folder })
    }

    /// What it prints before it next asks for a command.
    pub fn await_prompt(&mut self) -> Result<String, BenchError> {
        let output = self.process.stdout.as_mut().ok_or(io::Error::from(io::ErrorKind::Unsupported))?;
        let (mut text, mut part) = (String::new(), [0; 4096]);
        while !text.contains(PROMPT) {
            match output.read(&mut part)? {
                0 => {
                    return Err(BenchError::Missing(
                        Forwarder::Testpmd,
                        "it would not run on vhost-user".to_owned(),
                    ));
                }
                bytes => text += &String::from_utf8_lossy(&part[..bytes]),
            }
        }
        Ok(text)
    }

    pub fn command(&mut self, line: &str) -> Result<String, BenchError> {
        self.process.stdin.iter_mut().try_for_each(|input| writeln!(input, "{line}"))?;
        self.await_prompt()
    }
}

//! One iperf3 client and server for each flow, because one client connects its streams in turn.

use std::io::{self, Read};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::LabError;
use super::sockets::SocketTable;
use crate::net::{Dumbbell, Process};

/// Flow i's data runs from this port plus i to the same port. Its control connection does not.
const FIRST_PORT: u16 = 5201;
const LISTEN_PATIENCE: Duration = Duration::from_secs(20);

pub(super) struct Flows {
    count: u16,
    processes: Vec<Process>,
    receivers: SocketTable,
}

impl Flows {
    pub fn start(network: &Dumbbell, count: u16) -> Result<Self, LabError> {
        let mut flows = Self { count, processes: Vec::new(), receivers: SocketTable::of(&network.right)? };
        let server = Dumbbell::RIGHT_ADDRESS.to_string();
        let ports = || (0..count).map(|index| FIRST_PORT.saturating_add(index).to_string());
        for port in ports() {
            flows.spawn(
                network.right.command("iperf3").args(["--server", "--one-off", "--bind", &server]),
                &port,
            )?;
        }
        flows.wait_for_servers()?;
        for port in ports() {
            let arguments = ["--client", &server, "--cport", &port, "--congestion", "reno", "--time", "0"];
            flows.spawn(network.left.command("iperf3").args(arguments), &port)?;
        }
        Ok(flows)
    }

    fn spawn(&mut self, command: &mut Command, port: &str) -> Result<(), LabError> {
        command
            .args(["--port", port, "--json", "--interval", "0"])
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        self.processes.push(Process::spawn(command).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => LabError::NoIperf,
            _ => error.into(),
        })?);
        Ok(())
    }

    fn wait_for_servers(&mut self) -> Result<(), LabError> {
        let began = Instant::now();
        while self.receivers.tcp()?.iter().filter(|socket| socket.is_listening).count() < self.count.into() {
            self.check_running()?;
            if began.elapsed() > LISTEN_PATIENCE {
                return Err(LabError::Iperf("its servers did not start".to_owned()));
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// iperf3 exits with 0 when it fails, and gives the reason in its JSON.
    pub fn check_running(&mut self) -> Result<(), LabError> {
        for process in &mut self.processes {
            let Some(status) = process.try_wait()? else { continue };
            let mut output = String::new();
            process.stdout.take().map(|mut pipe| pipe.read_to_string(&mut output)).transpose()?;
            let report: serde_json::Value = serde_json::from_str(&output).unwrap_or_default();
            let reason =
                report["error"].as_str().map_or_else(|| format!("it ended early ({status})"), str::to_owned);
            return Err(LabError::Iperf(reason));
        }
        Ok(())
    }

    /// The payload that all the receivers have got in order. Every flow must be connected.
    pub fn received_bytes(&mut self) -> Result<u64, LabError> {
        let mut sockets = self.receivers.tcp()?;
        sockets.retain(|socket| socket.local_port == socket.remote_port);
        if sockets.len() != usize::from(self.count) {
            return Err(LabError::Iperf(format!(
                "only {} of {} flows are connected",
                sockets.len(),
                self.count
            )));
        }
        Ok(sockets.iter().map(|socket| socket.received_bytes).sum())
    }
}

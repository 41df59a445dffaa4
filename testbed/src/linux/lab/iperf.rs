//! A long TCP flow: one iperf3 client and one server, because a client connects its streams in turn.
//!
//! The client is always the sender. With `--reverse`, a server before iperf3 3.17 ignores `--fq-rate`.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::Value;

use super::LabError;
use super::network::Endpoint;
use crate::linux::net::Process;

/// Holds a command until a line arrives. Forking during a run would stall the router's worker.
pub(super) const GATE: &str = r#"read -r _ && exec "$@""#;

pub(super) fn version() -> Result<String, LabError> {
    let output =
        Command::new("iperf3").arg("--version").stdin(Stdio::null()).output().map_err(|error| match error
            .kind()
        {
            io::ErrorKind::NotFound => LabError::NoIperf,
            _ => error.into(),
        })?;
    Ok(String::from_utf8_lossy(&output.stdout).split_whitespace().nth(1).unwrap_or("unknown").to_owned())
}

struct End {
    process: Process,
    output: File,
}

impl End {
    fn spawn(command: &mut Command, port: u16) -> io::Result<Self> {
        let output = tempfile::tempfile()?;
        command.args(["--port", &port.to_string(), "--json", "--interval", "0"]);
        let process = Process::spawn(command.stdout(output.try_clone()?).stderr(output.try_clone()?))?;
        Ok(Self { process, output })
    }

    fn has_ended(&mut self) -> bool {
        !matches!(self.process.try_wait(), Ok(None))
    }

    /// Its JSON or, failing that, its first line as an `error`.
    fn report(&mut self) -> Value {
        let mut text = String::new();
        let _ = self.output.rewind().and_then(|()| self.output.read_to_string(&mut text));
        let json = text
            .find('{')
            .and_then(|start| serde_json::Deserializer::from_str(&text[start..]).into_iter().next()?.ok());
        json.unwrap_or_else(|| serde_json::json!({ "error": text.lines().next() }))
    }
}

/// Each end is `None` if it is on another machine.
pub(super) struct IperfFlow {
    client: Option<End>,
    server: Option<End>,
}

impl IperfFlow {
    /// Starts the server, and a client that waits for [`start`](Self::start).
    pub fn prepare(
        [sender, receiver]: [Endpoint; 2],
        congestion_control: &str,
        pacing_bytes_per_s: Option<u64>,
        offloads: bool,
    ) -> io::Result<Self> {
        let sender_ip = sender.address.ip().to_string();
        let receiver_ip = receiver.address.ip().to_string();
        // With offloads, the hosts' TCP runs in a kernel thread on these processes' cores, and must not wait for them.
        let program: &[&str] = if offloads { &["nice", "-n", "15", "iperf3"] } else { &["iperf3"] };
        let port = receiver.address.port();
        let server = receiver.host.map(|host| {
            let mut server = host.command(program[0]);
            End::spawn(
                server.args(&program[1..]).args(["--server", "--one-off", "--bind", &receiver_ip]),
                port,
            )
        });
        let client = sender.host.map(|host| {
            let mut client = host.command("/bin/sh");
            client.stdin(Stdio::piped());
            client.args(["-c", GATE, "sh"]).args(program).args(["--client", &receiver_ip]);
            client.args(["--bind", &sender_ip, "--cport", &sender.address.port().to_string()]);
            client.args(["--congestion", congestion_control, "--time", "0"]);
            client.args(pacing_bytes_per_s.map(|rate| format!("--fq-rate={}", 8 * rate)));
            // At these rates, copying the data in would take much of the hosts' time.
            End::spawn(client.args(offloads.then_some("--zerocopy")), port)
        });
        Ok(Self { server: server.transpose()?, client: client.transpose()? })
    }

    /// Whether the client is on this machine, and the server.
    pub fn ends_here(&self) -> [bool; 2] {
        [self.client.is_some(), self.server.is_some()]
    }

    /// A client that is already gone shows in [`failure`](Self::failure).
    pub fn start(&mut self) {
        let gate = self.client.as_mut().and_then(|client| client.process.stdin.take());
        let _ = gate.map(|mut gate| gate.write_all(b"\n"));
    }

    /// The client tells the server, and both then report.
    pub fn stop(&mut self) -> io::Result<()> {
        self.client.iter_mut().try_for_each(|client| client.process.signal(Signal::SIGTERM))
    }

    /// Why it has ended, if it has. iperf3 can fail with status 0, and gives the reason in its JSON.
    pub fn failure(&mut self) -> Option<String> {
        self.client.iter_mut().chain(&mut self.server).find_map(|end| {
            let status = end.process.try_wait().ok()??;
            Some(
                end.report()["error"]
                    .as_str()
                    .map_or_else(|| format!("it ended early ({status})"), str::to_owned),
            )
        })
    }

    /// Once stopped: the congestion control that the sender says it used.
    pub fn congestion_control(&mut self, deadline: Instant) -> Option<String> {
        let client = self.client.as_mut()?;
        while !client.has_ended() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        client.report()["end"]["sender_tcp_congestion"].as_str().map(str::to_owned)
    }
}

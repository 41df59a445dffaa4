//! One SSH connection to an agent.

use std::io::{self, BufReader};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::thread;
use std::time::Duration;

use super::file::HostEntry;
use super::protocol::{self, GREETING, HEARTBEAT, Reply, Request, VERSION};
use crate::caller::Caller;
use crate::linux::lab::transcript::Transcript;
use crate::linux::net::{Process, command_as};

const OPTIONS: [&str; 4] =
    ["BatchMode=yes", "StrictHostKeyChecking=yes", "ConnectTimeout=10", "ClearAllForwardings=yes"];
/// For SSH to pass on the agent's last words.
const EXIT_PATIENCE: Duration = Duration::from_millis(500);

/// Requests on their way to one agent. They wait here, so that a dead host holds nobody up.
pub(super) struct Outbox(pub Sender<Request>, Receiver<Request>);

impl Outbox {
    pub fn new() -> Self {
        let (sender, receiver) = mpsc::channel();
        Self(sender, receiver)
    }
}

pub(super) struct Session {
    ssh: Process,
    requests: Sender<Request>,
    replies: Receiver<Reply>,
    messages: Option<Transcript>,
    /// Why it is of no more use.
    pub failure: Option<String>,
}

impl Session {
    /// Runs `ssh` as the caller. Frames from this agent go to `other`.
    pub fn open(
        host: &HostEntry,
        config: Option<&Path>,
        Outbox(requests, outbox): Outbox,
        other: Sender<Request>,
    ) -> io::Result<Self> {
        let mut command = command_as(Command::new("ssh"), None, Caller::behind_sudo().as_ref());
        command.args(OPTIONS.iter().flat_map(|option| ["-o", option]));
        config.iter().for_each(|config| _ = command.arg("-F").arg(config));
        command.args(["-T", "--", &host.ssh, &agent_line(host)]);
        let (messages, stderr) = io::pipe()?;
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(stderr).process_group(0);
        let mut ssh = Process::spawn(&mut command)
            .map_err(|error| io::Error::new(error.kind(), format!("cannot run `ssh`: {error}")))?;
        let (input, output) = ssh.stdin.take().zip(ssh.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        let (inbox, replies) = mpsc::channel();
        thread::Builder::new().spawn(move || write_all(&outbox, input))?;
        thread::Builder::new().spawn(move || read_all(output, &inbox, &other))?;
        Ok(Self { ssh, requests, replies, messages: Some(Transcript::follow(messages)?), failure: None })
    }

    /// A connection that has broken shows when a reply is due.
    pub fn tell(&self, request: Request) {
        let _ = self.requests.send(request);
    }

    /// `None` if there is a `failure`.
    pub fn reply(&mut self, patience: Duration) -> Option<Reply> {
        if self.failure.is_some() {
            return None;
        }
        self.failure = Some(match self.replies.recv_timeout(patience) {
            Ok(Reply::Failed(reason)) => reason.replace(char::is_control, " "),
            Ok(reply) => return Some(reply),
            Err(RecvTimeoutError::Timeout) => format!("it did not answer for {} s", patience.as_secs()),
            Err(RecvTimeoutError::Disconnected) => self.last_words(),
        });
        None
    }

    /// For when no reply is due.
    pub fn has_failed(&mut self) -> bool {
        if self.failure.is_none() {
            self.failure = match self.replies.try_recv() {
                Err(TryRecvError::Empty) => None,
                Ok(Reply::Failed(reason)) => Some(reason.replace(char::is_control, " ")),
                _ => Some(self.last_words()),
            };
        }
        self.failure.is_some()
    }

    fn last_words(&mut self) -> String {
        let began = std::time::Instant::now();
        while matches!(self.ssh.try_wait(), Ok(None)) && began.elapsed() < EXIT_PATIENCE {
            thread::sleep(Duration::from_millis(5));
        }
        let text = self.messages.take().map(Transcript::finish).unwrap_or_default();
        let lines = Vec::from_iter(text.lines().map(str::trim).filter(|line| !line.is_empty()));
        let said = lines[lines.len().saturating_sub(3)..].join(" ").replace(char::is_control, " ");
        let cure = match self.ssh.try_wait().ok().flatten().and_then(|status| status.code()) {
            _ if said.contains("Host key verification failed") => {
                "; connect once with `ssh`, and check its key"
            }
            Some(126 | 127) => "; install narrows there, or give its path as `narrows`",
            _ if said.contains("command not found") => {
                "; install narrows there, or give its path as `narrows`"
            }
            Some(2) if said.contains("agent") => "; its narrows is too old",
            _ => "",
        };
        if said.is_empty() { "the connection ended".to_owned() } else { said + cure }
    }
}

/// What the host's login shell runs. sudo would drop the variable, so it goes as an argument.
fn agent_line(host: &HostEntry) -> String {
    let program = host.narrows.as_deref().unwrap_or("narrows");
    let (home, rest) = program.strip_prefix("~/").map_or(("", program), |rest| ("~/", rest));
    let sudo = if host.sudo { "sudo -n -- " } else { "" };
    format!("{sudo}{home}'{}' agent \"$SSH_CONNECTION\"", rest.replace('\'', r"'\''"))
}

fn write_all(outbox: &Receiver<Request>, mut input: ChildStdin) -> io::Result<()> {
    loop {
        match outbox.recv_timeout(HEARTBEAT) {
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
            request => protocol::write(&mut input, &request.unwrap_or(Request::Heartbeat))?,
        }
    }
}

fn read_all(output: ChildStdout, inbox: &Sender<Reply>, other: &Sender<Request>) -> Option<()> {
    let mut output = BufReader::new(output);
    let version = loop {
        let line = protocol::read_line(&mut output)?;
        if let Some((_, version)) = String::from_utf8_lossy(&line).split_once(GREETING) {
            break version.trim().to_owned();
        }
    };
    if version != VERSION {
        return inbox
            .send(Reply::Failed(format!(
                "it has narrows {version}, and this is {VERSION}; use the same on all"
            )))
            .ok();
    }
    loop {
        match protocol::read(&mut output)? {
            Reply::Frame(frame) => _ = other.send(Request::Frame(frame)),
            reply => inbox.send(reply).ok()?,
        }
    }
}

//! The user's own clients and servers.

use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;

use super::iperf::GATE;
use super::network::Sides;
use super::sockets::{ServerSocket, server_sockets};
use super::traffic::Findings;
use super::transcript::Transcript;
use crate::caller::Caller;
use crate::linux::net::{Namespace, Process, Session, command_as, lead_session};
use crate::results::{ProgramOutput, ProgramResult};
use crate::scenario::{Flow, Role, Scenario, Traffic};

/// A server that opens no port is given this long to start.
const SERVER_PATIENCE: Duration = Duration::from_secs(5);
/// From SIGTERM to SIGKILL.
const GRACE: Duration = Duration::from_secs(1);
const LOOK_INTERVAL: Duration = Duration::from_millis(5);

struct Program {
    index: usize,
    role: Role,
    group_name: String,
    process: Process,
    transcript: Transcript,
    /// At the last look before its flow stopped. After that it may fail for the loss of its partner.
    was_running: bool,
    stopped_at: Option<Instant>,
    is_killed: bool,
    /// Its partner's failure, if any, is then only the effect.
    failed_before_run: bool,
    is_only_on_loopback: bool,
}

pub(super) struct Programs {
    all: Vec<Program>,
    hosts: Vec<Namespace>,
    _janitors: Vec<Process>,
}

impl Programs {
    /// Starts the servers, and clients that wait for [`start`](Self::start).
    pub fn prepare(sides: &Sides, scenario: &Scenario, flows: &[Flow], seed: u64) -> io::Result<Self> {
        let hosts = Vec::from_iter(sides.here().filter(|_| scenario.runs_programs()).cloned());
        hosts.iter().try_for_each(Namespace::admit_caller)?;
        let _janitors = hosts.iter().map(Namespace::start_janitor).collect::<io::Result<_>>()?;
        let mut programs = Self { all: Vec::new(), hosts, _janitors };
        let mut ports = Vec::new();
        for (index, flow) in flows.iter().enumerate().filter(|(_, flow)| flow.traffic == Traffic::Command) {
            let group = &scenario.flows[flow.group];
            let [sender, receiver] = sides.endpoints(index, flow);
            let [client, server] =
                if group.sender == Some(Role::Server) { [receiver, sender] } else { [sender, receiver] };
            let server_port = server.address.port();
            let variables = [
                ("NARROWS_NEAR_HOST", client.address.ip().to_string()),
                ("NARROWS_FAR_HOST", server.address.ip().to_string()),
                ("NARROWS_PORT", server_port.to_string()),
                ("NARROWS_FLOW", index.to_string()),
                ("NARROWS_SEED", seed.to_string()),
                (
                    "NARROWS_DURATION_S",
                    (flow.stop.duration() - flow.start.duration()).as_secs_f64().to_string(),
                ),
            ];
            for (role, line, end) in
                [(Role::Client, &group.command, client), (Role::Server, &group.server, server)]
            {
                let Some((line, host)) = line.as_ref().zip(end.host) else { continue };
                let mut command =
                    command_as(Command::new("/bin/sh"), Some(&host), Caller::behind_sudo().as_ref());
                command
                    .args(["-c", GATE, "sh", "/bin/sh", "-c", line])
                    .envs(variables.clone())
                    .envs(group.env.iter().flatten());
                scenario.folder.iter().for_each(|folder| _ = command.current_dir(folder));
                let group_name = group.name.clone().unwrap_or_default();
                programs.all.push(Program::spawn(command, index, role, group_name)?);
                ports.push(server_port);
            }
        }
        programs.start_servers(&ports)?;
        Ok(programs)
    }

    /// Waits until each listens. `ports` has each program's `NARROWS_PORT`.
    fn start_servers(&mut self, ports: &[u16]) -> io::Result<()> {
        let mut awaited = Vec::from_iter(
            self.all.iter_mut().zip(ports).filter(|(program, _)| program.role == Role::Server),
        );
        awaited.iter_mut().for_each(|(server, _)| server.release());
        let began = Instant::now();
        while !awaited.is_empty() && began.elapsed() < SERVER_PATIENCE {
            std::thread::sleep(LOOK_INTERVAL);
            let by_host = self.hosts.iter().map(server_sockets).collect::<io::Result<Vec<_>>>()?;
            awaited.retain_mut(|(server, port)| {
                let own = server.session().sockets();
                let is_its = |socket: &&ServerSocket| socket.port == **port || own.contains(&socket.inode);
                let sockets = Vec::from_iter(by_host.iter().flatten().filter(is_its));
                let is_ready = sockets.iter().any(|socket| !socket.is_on_loopback);
                server.is_only_on_loopback = !is_ready && !sockets.is_empty();
                server.failed_before_run = !server.may_listen();
                !is_ready && !server.failed_before_run
            });
        }
        Ok(())
    }

    pub fn start(&mut self, index: usize) {
        self.all.iter_mut().filter(|program| program.index == index).for_each(Program::release);
    }

    pub fn stop(&mut self, index: usize) {
        for program in
            self.all.iter_mut().filter(|program| program.index == index && program.stopped_at.is_none())
        {
            program.stopped_at = Some(Instant::now());
            program.session().signal(Signal::SIGTERM);
        }
    }

    /// Notes which are running, and kills what has not heeded its flow's stop. Call it often, and before each stop.
    pub fn tend(&mut self) {
        for program in &mut self.all {
            match program.stopped_at {
                None => program.was_running = program.status().is_none(),
                Some(at) if at.elapsed() >= GRACE && !program.is_killed => {
                    program.is_killed = true;
                    program.session().signal(Signal::SIGKILL);
                }
                Some(_) => {}
            }
        }
    }

    /// Once all are stopped, and nothing else is needed on the hosts.
    pub fn conclude(mut self, findings: &mut Findings) -> io::Result<()> {
        let began = Instant::now();
        while self.all.iter().any(|program| program.status().is_none()) && began.elapsed() < GRACE {
            std::thread::sleep(LOOK_INTERVAL);
        }
        self.hosts.iter().try_for_each(Namespace::kill_processes)?;
        std::mem::take(&mut self.all).into_iter().try_for_each(|program| program.conclude(findings))
    }
}

impl Drop for Programs {
    /// A program may have left its session to become a daemon.
    fn drop(&mut self) {
        self.hosts.iter().for_each(|host| _ = host.kill_processes());
    }
}

impl Program {
    fn spawn(mut command: Command, index: usize, role: Role, group_name: String) -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        command.stdin(Stdio::piped()).stdout(writer.try_clone()?).stderr(writer);
        lead_session(&mut command);
        let process = Process::spawn(&mut command).map_err(|error| {
            let folder = command
                .get_current_dir()
                .map(|folder| format!(" in {}", folder.display()))
                .unwrap_or_default();
            io::Error::new(
                error.kind(),
                format!("cannot start `{}`{folder}: {error}", group_name.escape_debug()),
            )
        })?;
        Ok(Self {
            index,
            role,
            group_name,
            process,
            transcript: Transcript::follow(reader)?,
            was_running: true,
            stopped_at: None,
            is_killed: false,
            failed_before_run: false,
            is_only_on_loopback: false,
        })
    }

    /// One that is already gone shows in its status.
    fn release(&mut self) {
        let _ = self.process.stdin.take().map(|mut gate| gate.write_all(b"\n"));
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.process.id() as i32)
    }

    /// It is not reaped, so its session's number stays its own.
    fn status(&self) -> Option<i32> {
        match waitid(Id::Pid(self.pid()), WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT)
        {
            Ok(WaitStatus::Exited(_, status)) => Some(status),
            Ok(WaitStatus::Signaled(_, signal, _)) => Some(128 + signal as i32),
            _ => None,
        }
    }

    /// One that has ended well may have left a daemon.
    fn may_listen(&self) -> bool {
        self.status().is_none_or(|status| status == 0)
    }

    fn session(&self) -> Session {
        Session(self.pid())
    }

    fn conclude(mut self, findings: &mut Findings) -> io::Result<()> {
        let has_run = self.process.stdin.is_none();
        self.session().signal(Signal::SIGKILL);
        let status = self.process.wait()?;
        let status = status.code().unwrap_or(128 + status.signal().unwrap_or(0)) as u8;
        let Self { index, role, .. } = self;
        let stopped = self.was_running;
        let text = self.transcript.finish();
        let subject = format!("the {} of `{}` (flow {index})", role.name(), self.group_name.escape_debug());
        if self.is_only_on_loopback {
            findings.cautions.push(format!(
                "{subject} listened only on loopback, where its client cannot reach it; bind it to $NARROWS_FAR_HOST"
            ));
        }
        if !stopped && status != 0 {
            let last_line = text.lines().rfind(|line| !line.trim().is_empty());
            let last_words = last_line.map(|line| {
                format!(": {}", String::from_iter(line.chars().take(200)).replace(char::is_control, " "))
            });
            let fault = format!("{subject} failed with status {status}{}", last_words.unwrap_or_default());
            let place = if self.failed_before_run { 0 } else { findings.faults.len() };
            findings.faults.insert(place, fault);
        } else if !stopped && role == Role::Client {
            findings.cautions.push(format!(
                "{subject} ended before its `stop`, and its goodput is a mean over all that time"
            ));
        }
        let result =
            ProgramResult { role, status: has_run.then_some(status), stopped, ..ProgramResult::default() };
        findings.programs.push((result, ProgramOutput { flow: index, role, text }));
        Ok(())
    }
}

//! A command behind a bottleneck.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Stdio};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use narrows_aqm::units::Span;
use narrows_aqm::{LinkConfig, SettingError};
use narrows_router::{Options, RouterConfig, Summary};
use nix::sys::signal::Signal;

use crate::caller::Caller;
use crate::linux::lab::{CoreClaim, Lab, LabError, RouterWatch, SocketTable};
use crate::linux::net::{Dumbbell, Namespace, Process};
use crate::scenario::Offloads;

/// A server that listens on no TCP port is given this long to start.
const SERVER_PATIENCE: Duration = Duration::from_secs(2);
/// Runs a line, and ends its whole process group when the input closes, as it does on `kill -9`.
const WATCHED: &str = r#"exec 3<&0 </dev/null; (read -r _ <&3; kill -KILL 0) & exec /bin/sh -c "$1" 3<&-"#;
const TICK: Duration = Duration::from_millis(10);

/// A near host and a far one, with the same link in each direction.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Shell {
    config: RouterConfig,
    /// The program and its arguments; if empty, the user's shell.
    pub command: Vec<OsString>,
    /// Shell commands to run on the far host meanwhile.
    pub servers: Vec<OsString>,
    /// Whether both hosts' TCP asks for ECN.
    pub ecn: bool,
    /// Whether both hosts use TSO and GRO.
    pub offloads: Offloads,
}

/// How a command ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Exit {
    /// Its status or, as shells give it, 128 plus the signal that ended it.
    pub status: u8,
    /// What crossed the bottleneck.
    pub summary: Summary,
    /// If the router could not keep up with the link: the most that it then carried.
    pub limit_mbit_s: Option<f64>,
}

impl Shell {
    /// Holds the far host's address.
    pub const FAR_HOST_VARIABLE: &str = "NARROWS_FAR_HOST";
    /// Holds the near host's.
    pub const NEAR_HOST_VARIABLE: &str = "NARROWS_NEAR_HOST";

    /// `link` gets half of `rtt` as its delay.
    pub fn new(mut link: LinkConfig, rtt: Span) -> Result<Self, SettingError> {
        link.delay = Some(Span::from_seconds(rtt.seconds() / 2.0));
        link.expect.get_or_insert_default().rtt.get_or_insert(rtt.max(Span::from_millis(1)));
        link.effective()?;
        let config = RouterConfig::bridge(
            [Dumbbell::LEFT_PORT, Dumbbell::RIGHT_PORT].map(|port| (port, link.clone())),
        );
        config.effective()?;
        Ok(Self { config, command: Vec::new(), servers: Vec::new(), ecn: false, offloads: Offloads::Auto })
    }

    /// Whether it runs with merged packets.
    pub fn uses_offloads(&self) -> bool {
        self.offloads.are_used_for(self.config.ports.0.iter().map(|(_, link)| link))
    }

    /// Runs the command as the calling user. When the lab is interrupted, the command gets SIGTERM.
    pub fn run(&self, lab: &Lab) -> Result<Exit, LabError> {
        // The lab's user namespace holds only root's identity.
        if lab.is_rootless() && Caller::behind_sudo().is_some() {
            let message = format!("run the command as the user behind sudo; {}", lab.privileges().advice());
            return Err(LabError::NotPermitted(io::Error::new(io::ErrorKind::PermissionDenied, message)));
        }
        let mut config = self.config.clone();
        let claim = CoreClaim::for_router(&mut config)?;
        let network = Dumbbell::for_experiments(&config, &claim.cores, self.uses_offloads())?;
        for host in [&network.left, &network.right] {
            host.set_sysctl("ipv4/tcp_ecn", if self.ecn { "1" } else { "2" })?;
            // So that the user can ping and serve on any port, without privileges.
            let gid = Caller::behind_sudo().map_or_else(nix::unistd::getegid, |caller| caller.gid);
            host.set_sysctl("ipv4/ping_group_range", &format!("{gid} {gid}"))?;
            host.set_sysctl("ipv4/ip_unprivileged_port_start", "0")?;
        }
        let router = lab.start_router(&network, &config, self.uses_offloads(), Options::default())?;
        let _servers = self.start_servers(&network)?;

        let mut process = self.start_command(&network)?;
        let mut watch = RouterWatch::new(&router);
        let status = loop {
            watch.look(&router);
            if let Some(status) = process.try_wait()? {
                break status;
            }
            if lab.interrupted().swap(false, Ordering::Relaxed) {
                process.signal(Signal::SIGTERM)?;
            }
            std::thread::sleep(TICK);
        };
        // A server may have left its process group to become a daemon.
        network.right.kill_processes()?;
        let stopped = router.stop();
        stopped.failure.map_or(Ok(()), Err)?;
        network.abandon_connections()?;
        Ok(Exit {
            status: status.code().unwrap_or(128 + status.signal().unwrap_or(0)) as u8,
            summary: stopped.summary,
            limit_mbit_s: watch.limit_mbit_s,
        })
    }

    fn start_command(&self, network: &Dumbbell) -> Result<Process, LabError> {
        let login_shell = || match Caller::behind_sudo().and_then(|caller| caller.account()) {
            Some(account) => account.shell.into(),
            None => std::env::var_os("SHELL")
                .filter(|shell| !shell.is_empty())
                .unwrap_or_else(|| "/bin/sh".into()),
        };
        let program = self.command.first().cloned().unwrap_or_else(login_shell);
        Process::spawn(command_on(&network.left, &program).args(self.command.iter().skip(1)))
            .map_err(|cause| LabError::Command { program: program.display().to_string(), cause })
    }

    fn start_servers(&self, network: &Dumbbell) -> io::Result<Vec<Process>> {
        let spawn = |line| {
            let mut command = command_on(&network.right, &"/bin/sh".into());
            // Standard output belongs to the command.
            command
                .args(["-c", WATCHED, "sh"])
                .arg(line)
                .stdin(Stdio::piped())
                .stdout(io::stderr())
                .process_group(0);
            Process::spawn(&mut command)
        };
        let servers = self.servers.iter().map(spawn).collect::<io::Result<Vec<_>>>()?;
        let (mut sockets, began) = (SocketTable::of(&network.right)?, Instant::now());
        while sockets.listeners()? < servers.len() && began.elapsed() < SERVER_PATIENCE {
            std::thread::sleep(TICK);
        }
        Ok(servers)
    }
}

fn command_on(host: &Namespace, program: &OsString) -> Command {
    let mut command = host.command_for(program, Caller::behind_sudo().as_ref());
    command.env(Shell::FAR_HOST_VARIABLE, Dumbbell::RIGHT_ADDRESS.to_string());
    command.env(Shell::NEAR_HOST_VARIABLE, Dumbbell::LEFT_ADDRESS.to_string());
    command
}

//! The processes in a shell.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use narrows_router::telemetry::control::SHELL_SOCKET;

use super::outside::Resolver;
use super::site::Site;
use super::{Shell, TICK};
use crate::caller::Caller;
use crate::linux::lab::{LabError, server_sockets};
use crate::linux::net::{Namespace, Process, command_as};

/// A server that listens on no port is given this long to start.
const SERVER_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Programs {
    pub command: Process,
    servers: Vec<Process>,
    _janitors: Vec<Process>,
}

impl Programs {
    pub fn start(shell: &Shell, site: &Site) -> Result<Self, LabError> {
        let _janitors = site.hosts().into_iter().map(Namespace::start_janitor).collect::<io::Result<_>>()?;
        let resolver = if shell.outside { Resolver::for_shell(site.addresses)? } else { None };
        let launcher = Launcher { shell, site, resolver };
        let servers = launcher.start_servers()?;
        Ok(Self { command: launcher.start_command()?, servers, _janitors })
    }

    /// A sentence for each server that has failed.
    pub fn failures(&mut self, shell: &Shell) -> Vec<String> {
        let failure = |(server, line): (&mut Process, &OsString)| {
            let status = server.try_wait().ok()?.filter(|status| !status.success())?;
            Some(format!("the server `{}` failed ({status})", line.display().to_string().escape_debug()))
        };
        self.servers.iter_mut().zip(&shell.servers).filter_map(failure).collect()
    }
}

struct Launcher<'a> {
    shell: &'a Shell,
    site: &'a Site,
    resolver: Option<Resolver>,
}

impl Launcher<'_> {
    fn start_command(&self) -> Result<Process, LabError> {
        let program = self.shell.command.first().cloned().unwrap_or_else(login_shell);
        let mut command = self.command_on(&self.site.network.left, &program)?;
        if self.shell.command.is_empty() {
            // Debian's and Ubuntu's prompts show this.
            command.env("debian_chroot", "narrows");
            let far_host = self.far_host();
            (self.shell.terminal.note)(&format!(
                "the far host is ${} ({far_host}); leave with `exit`",
                Shell::FAR_HOST_VARIABLE
            ));
        }
        Process::spawn(command.args(self.shell.command.iter().skip(1)))
            .map_err(|cause| LabError::Command { program: program.display().to_string(), cause })
    }

    fn start_servers(&self) -> io::Result<Vec<Process>> {
        let far = &self.site.network.right;
        let spawn = |line| {
            let mut command = self.command_on(far, "/bin/sh".as_ref())?;
            // Standard output belongs to the command.
            Process::spawn(
                command.arg("-c").arg(line).stdin(Stdio::null()).stdout(io::stderr()).process_group(0),
            )
        };
        let servers = self.shell.servers.iter().map(spawn).collect::<io::Result<Vec<_>>>()?;
        let began = Instant::now();
        while server_sockets(far)?.len() < servers.len() && began.elapsed() < SERVER_PATIENCE {
            std::thread::sleep(TICK);
        }
        Ok(servers)
    }

    /// With nothing to reach on the shell's own far host, the real one takes its place.
    fn is_far_host_outside(&self) -> bool {
        self.shell.outside && self.shell.servers.is_empty()
    }

    fn far_host(&self) -> std::net::Ipv4Addr {
        let addresses = self.site.addresses;
        if self.is_far_host_outside() { addresses.outside_host().0 } else { addresses.ipv4()[1] }
    }

    fn command_on(&self, host: &Namespace, program: &OsStr) -> io::Result<Command> {
        let mut command = Command::new(program);
        let addresses = self.site.addresses;
        let (outside_ipv4, outside_ipv6) = addresses.outside_host();
        let far_ipv6 = if self.is_far_host_outside() { outside_ipv6 } else { addresses.ipv6()[1] };
        for (name, is_set, ipv4, ipv6) in [
            (Shell::NEAR_HOST_VARIABLE, true, addresses.ipv4()[0], addresses.ipv6()[0]),
            (Shell::FAR_HOST_VARIABLE, true, self.far_host(), far_ipv6),
            (Shell::OUTSIDE_HOST_VARIABLE, self.shell.outside, outside_ipv4, outside_ipv6),
        ] {
            let name_for_ipv6 = format!("{name}6");
            // A shell around this one may have set them.
            command.env_remove(name).env_remove(&name_for_ipv6);
            command.envs(is_set.then(|| (name, ipv4.to_string())));
            command.envs((is_set && self.site.has_ipv6).then(|| (name_for_ipv6, ipv6.to_string())));
        }
        command.envs(self.shell.links.as_ref().map(|_| ("NARROWS_CONTROL", SHELL_SOCKET)));
        self.resolver.iter().try_for_each(|resolver| resolver.show_to(&mut command))?;
        Ok(command_as(command, Some(host), Caller::behind_sudo().as_ref()))
    }
}

fn login_shell() -> OsString {
    match Caller::behind_sudo().and_then(|caller| caller.account()) {
        Some(account) => account.shell.into(),
        None => {
            std::env::var_os("SHELL").filter(|shell| !shell.is_empty()).unwrap_or_else(|| "/bin/sh".into())
        }
    }
}

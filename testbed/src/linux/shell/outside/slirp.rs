//! The slirp4netns process.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use socket2::{Domain, SockAddr, Socket, Type};

use crate::caller::Caller;
use crate::linux::lab::LabError;
use crate::linux::net::{Process, command_as};
use crate::linux::shell::site::Site;

const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Slirp {
    process: Process,
    messages: File,
}

impl Slirp {
    /// Runs it as the caller, in this thread's network namespace. Also gives the socket that carries its frames.
    pub fn start(site: &Site) -> Result<(Self, Socket), LabError> {
        // The folder is gone again once the socket is connected.
        let folder = tempfile::tempdir()?;
        let caller = Caller::behind_sudo();
        if let Some(caller) = &caller {
            std::os::unix::fs::chown(&folder, Some(caller.uid.as_raw()), Some(caller.gid.as_raw()))?;
        }
        let path = folder.path().join("slirp");
        let messages = tempfile::tempfile()?;
        let mut command = command_as(Command::new("slirp4netns"), None, caller.as_ref());
        command.args([
            "--target-type=bess",
            "--mtu",
            &site.mtu.to_string(),
            "--cidr",
            &site.addresses.outside_network(),
        ]);
        command.args(site.has_ipv6.then_some("--enable-ipv6")).arg(&path);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(messages.try_clone()?).process_group(0);
        let process =
            Process::spawn(&mut command).map_err(|error| LabError::NoSlirp { reason: error.to_string() })?;

        let mut slirp = Self { process, messages };
        let (address, began) = (SockAddr::unix(&path)?, Instant::now());
        loop {
            let socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
            let Err(error) = socket.connect(&address) else { return Ok((slirp, socket)) };
            if let Some(reason) =
                slirp.last_words().or_else(|| (began.elapsed() > PATIENCE).then(|| error.to_string()))
            {
                return Err(LabError::NoSlirp { reason });
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// `None` while it runs.
    pub fn last_words(&mut self) -> Option<String> {
        let status = self.process.try_wait().ok()??;
        let mut text = String::new();
        // Its status must do, if it said nothing that can be read.
        let _ = self.messages.rewind().and_then(|()| (&self.messages).take(4096).read_to_string(&mut text));
        let complaint = text.lines().find(|line| !line.is_empty() && !line.starts_with("WARNING"));
        Some(
            complaint
                .map_or_else(|| status.to_string(), |line| format!("{} ({status})", line.escape_debug())),
        )
    }
}

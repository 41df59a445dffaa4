//! Readies a namespace for the user's own programs.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use super::{Namespace, Process};
use crate::caller::Caller;

/// Waits for its input to close, as it does on `kill -9`, and then ends all else in its network namespace.
const JANITOR: &str = r#"
[ /proc/self -ef /proc/$$ ] || exit
read -r _
for _ in 1 2 3 4 5; do
  for entry in /proc/[0-9]*; do
    [ "$entry" != /proc/$$ ] && [ "$entry/ns/net" -ef /proc/$$/ns/net ] && kill -KILL "${entry#/proc/}"
  done
done"#;

impl Namespace {
    /// Lets the caller's programs ping, and serve on any port, without privileges.
    pub(crate) fn admit_caller(&self) -> io::Result<()> {
        let gid = Caller::behind_sudo().map_or_else(nix::unistd::getegid, |caller| caller.gid);
        self.set_sysctl("ipv4/ping_group_range", &format!("{gid} {gid}"))?;
        self.set_sysctl("ipv4/ip_unprivileged_port_start", "0")
    }

    /// A process that outlives this one, to end all the others inside. Dropped, it is killed before it can.
    pub(crate) fn start_janitor(&self) -> io::Result<Process> {
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", JANITOR])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0);
        self.run(|| Process::spawn(&mut command))
    }
}

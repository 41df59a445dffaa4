//! Child processes that end with their parent.

use std::ffi::{CStr, CString, OsStr};
use std::io;
use std::ops::{Deref, DerefMut};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getpid, getppid, setgid, setgroups, setsid, setuid};

use super::Namespace;
use crate::caller::Caller;

/// Makes `command` run in `namespace` and as the user `caller`, where those are given. The kernel kills it when the
/// *thread* that spawned it ends.
pub(crate) fn command_as(
    mut command: Command,
    namespace: Option<&Namespace>,
    caller: Option<&Caller>,
) -> Command {
    let (namespace, parent) = (namespace.cloned(), getpid());
    let account = caller.and_then(Caller::account);
    if let Some(account) = &account {
        command
            .env("HOME", &account.home)
            .env("USER", &account.name)
            .env("LOGNAME", &account.name)
            .env("SHELL", &account.shell);
    }
    let identity =
        caller.map(|caller| (caller.clone(), account.map_or_else(Vec::new, |account| account.groups)));
    let enter = move || {
        namespace.iter().try_for_each(|namespace| setns(namespace, CloneFlags::CLONE_NEWNET))?;
        if let Some((caller, groups)) = &identity {
            setgroups(groups).and_then(|()| setgid(caller.gid)).and_then(|()| setuid(caller.uid))?;
        }
        // Last, because a change of user clears it.
        set_pdeathsig(Signal::SIGKILL)?;
        // The parent may have died just before that was set.
        if getppid() == parent { Ok(()) } else { Err(nix::Error::ESRCH.into()) }
    };
    // SAFETY: `enter` only makes system calls. It neither allocates nor locks, as a forked child must not.
    unsafe { command.pre_exec(enter) };
    command
}

/// Puts `command` in a new session, which also has no terminal.
pub(crate) fn lead_session(command: &mut Command) {
    // SAFETY: the closure only makes a system call.
    unsafe { command.pre_exec(|| Ok(setsid().map(drop)?)) };
}

/// Makes `command` alone see `substitute` at `path`. It needs privileges, so it comes before [`command_as`].
pub(crate) fn replace_file(command: &mut Command, path: &'static CStr, substitute: &Path) -> io::Result<()> {
    let substitute = CString::new(OsStr::as_bytes(substitute.as_os_str()))?;
    let replace = move || {
        unshare(CloneFlags::CLONE_NEWNS)?;
        // The host's mounts still reach the command, and none goes back.
        mount(None::<&CStr>, c"/", None::<&CStr>, MsFlags::MS_REC | MsFlags::MS_SLAVE, None::<&CStr>)?;
        Ok(mount(Some(substitute.as_c_str()), path, None::<&CStr>, MsFlags::MS_BIND, None::<&CStr>)?)
    };
    // SAFETY: as above.
    unsafe { command.pre_exec(replace) };
    Ok(())
}

/// A child process that is killed when dropped.
#[derive(Debug)]
pub struct Process(Child);

impl Process {
    /// Starts `command`.
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        command.spawn().map(Self)
    }

    /// Sends a signal, unless the process has already ended.
    pub fn signal(&mut self, signal: Signal) -> io::Result<()> {
        if self.0.try_wait()?.is_none() {
            kill(Pid::from_raw(self.0.id() as i32), signal)?;
        }
        Ok(())
    }
}

impl Deref for Process {
    type Target = Child;

    fn deref(&self) -> &Child {
        &self.0
    }
}

impl DerefMut for Process {
    fn deref_mut(&mut self) -> &mut Child {
        &mut self.0
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

//! A network namespace without a name. It lasts only while something holds it, so nothing is left
//! behind by any kind of exit, and two labs cannot collide.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::getpid;

use super::command_as;
use crate::linux::threads::on_own_thread;

/// A network namespace.
#[derive(Clone, Debug)]
pub struct Namespace(Arc<File>);

impl Namespace {
    /// A new, empty namespace.
    pub fn new() -> io::Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            Self::current()
        })
    }

    /// The one that this thread is in.
    pub(crate) fn current() -> io::Result<Self> {
        Ok(Self(Arc::new(File::open("/proc/thread-self/ns/net")?)))
    }

    /// Runs `work` inside. Sockets that it opens, and threads that it starts, stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        on_own_thread(|| {
            setns(self, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// Sets one of the namespace's own settings, such as `ipv4/tcp_ecn`.
    pub fn set_sysctl(&self, name: &str, value: &str) -> io::Result<()> {
        let path = format!("/proc/sys/net/{name}");
        self.run(|| fs::write(&path, value).map_err(|cause| sysctl_error(&path, &cause)))
    }

    /// Kills every other process inside. Only this process can have put them there.
    pub(crate) fn kill_processes(&self) -> io::Result<()> {
        let identity = |namespace: fs::Metadata| (namespace.dev(), namespace.ino());
        let own = identity(self.0.metadata()?);
        for pid in super::session::all_processes() {
            if pid != getpid()
                && fs::metadata(format!("/proc/{pid}/ns/net")).is_ok_and(|found| identity(found) == own)
            {
                // It may have just ended.
                let _ = kill(pid, Signal::SIGKILL);
            }
        }
        Ok(())
    }

    /// Turns IPv6 off, so that the namespace sends nothing unasked.
    pub fn silence(&self) -> io::Result<()> {
        match self.set_sysctl("ipv6/conf/all/disable_ipv6", "1") {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    /// A command that runs inside, with no input. The kernel kills it when the *thread* that spawned
    /// it ends, and Ctrl-C does not reach it.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = command_as(Command::new(program), Some(self), None);
        command.stdin(Stdio::null()).process_group(0);
        command
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Names the setting and, where a container is the likely cause, the option that cures it.
fn sysctl_error(path: &str, cause: &io::Error) -> io::Error {
    let advice = match cause.raw_os_error() {
        Some(libc::EROFS) => {
            "; /proc/sys is mounted read-only, so start a container with \
             `--security-opt systempaths=unconfined` (Docker) or `--security-opt unmask=/proc/sys` (Podman)"
        }
        // Whoever could enter the namespace passes the file's own permissions.
        Some(libc::EACCES) => {
            "; if AppArmor forbids it, as Docker's profile does, start the container with \
             `--security-opt apparmor=unconfined`"
        }
        _ => "",
    };
    io::Error::new(cause.kind(), format!("cannot write {path}: {cause}{advice}"))
}

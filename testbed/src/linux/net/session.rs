//! A child with all that it has started, but for what has made itself a daemon.

use std::collections::BTreeSet;
use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getsid};

/// The session of a child that [leads](super::lead_session) one. Until that child is reaped, no other has its number.
#[derive(Clone, Copy)]
pub(crate) struct Session(pub Pid);

impl Session {
    fn members(self) -> impl Iterator<Item = Pid> {
        all_processes().filter(move |&pid| getsid(Some(pid)) == Ok(self.0))
    }

    pub fn signal(self, signal: Signal) {
        // One may have just ended.
        self.members().for_each(|pid| _ = kill(pid, signal));
    }

    /// The inodes of its members' sockets.
    pub fn sockets(self) -> BTreeSet<u64> {
        let descriptors = self.members().filter_map(|pid| fs::read_dir(format!("/proc/{pid}/fd")).ok());
        let targets = descriptors.flatten().flatten().filter_map(|entry| fs::read_link(entry.path()).ok());
        targets
            .filter_map(|target| target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok())
            .collect()
    }
}

pub(super) fn all_processes() -> impl Iterator<Item = Pid> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).map(Pid::from_raw)
}

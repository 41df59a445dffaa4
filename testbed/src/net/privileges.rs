//! Who is running, and what they may do.

use std::ffi::CString;
use std::path::PathBuf;
use std::{env, fs, io};

use nix::sched::{CloneFlags, unshare};
use nix::unistd::{Gid, Uid, User, getegid, geteuid, getgrouplist};

const CAP_NET_ADMIN: u64 = 1 << 12;
const CAP_NET_RAW: u64 = 1 << 13;
const CAP_SYS_ADMIN: u64 = 1 << 21;

/// Gains the right to make networks, by entering a user namespace if need be, and says whether it did.
///
/// The user keeps their own identity there. The process must not have started a thread yet.
pub fn gain_network_rights() -> io::Result<bool> {
    let status = fs::read_to_string("/proc/self/status")?;
    let held =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let needed = CAP_NET_ADMIN | CAP_NET_RAW | CAP_SYS_ADMIN;
    if held.is_some_and(|held| held & needed == needed) {
        return Ok(false);
    }
    let (uid, gid) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    // File capabilities leave a process unable to write its own entries in /proc.
    nix::sys::prctl::set_dumpable(true)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
    fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))?;
    Ok(true)
}

/// The user who ran sudo.
#[derive(Clone, Debug)]
pub(crate) struct Caller {
    pub uid: Uid,
    pub gid: Gid,
}

/// What a login would give the caller.
pub(crate) struct Account {
    pub name: String,
    pub home: PathBuf,
    pub shell: PathBuf,
    pub groups: Vec<Gid>,
}

impl Caller {
    pub fn behind_sudo() -> Option<Self> {
        let number = |name| env::var(name).ok()?.parse().ok();
        let caller =
            Self { uid: Uid::from_raw(number("SUDO_UID")?), gid: Gid::from_raw(number("SUDO_GID")?) };
        (geteuid().is_root() && !caller.uid.is_root()).then_some(caller)
    }

    pub fn account(&self) -> Option<Account> {
        let user = User::from_uid(self.uid).ok()??;
        let groups = getgrouplist(&CString::new(user.name.clone()).ok()?, self.gid).ok()?;
        Some(Account { name: user.name, home: user.dir, shell: user.shell, groups })
    }
}

//! Who is running, and what they may do.

use std::ffi::CString;
use std::path::PathBuf;
use std::{fs, io};

use nix::sched::{CloneFlags, unshare};
use nix::unistd::{Gid, User, getegid, geteuid, getgrouplist, setfsgid, setfsuid};

use crate::caller::Caller;

/// What making networks needs: each capability's name, without `CAP_`, and its bit.
const NETWORK_CAPABILITIES: [(&str, u32); 3] = [("SYS_ADMIN", 21), ("NET_ADMIN", 12), ("NET_RAW", 13)];
/// The `uid_map` of the initial user namespace.
const IDENTITY_MAP: [&str; 3] = ["0", "0", "4294967295"];

/// The process's privileges as it started. Entering a user namespace hides them, even if that fails halfway.
#[derive(Debug)]
pub(crate) struct Privileges {
    is_root: bool,
    in_user_namespace: bool,
    /// Those of [`NETWORK_CAPABILITIES`] that it lacks.
    missing: Vec<&'static str>,
}

impl Privileges {
    pub fn current() -> io::Result<Self> {
        let status = fs::read_to_string("/proc/self/status")?;
        let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        let effective = effective.and_then(|bits| u64::from_str_radix(bits.trim(), 16).ok()).unwrap_or(0);
        let missing = NETWORK_CAPABILITIES.into_iter().filter(|(_, bit)| effective & (1 << bit) == 0);
        // A kernel without user namespaces has no such file.
        let uid_map = fs::read_to_string("/proc/self/uid_map");
        Ok(Self {
            is_root: geteuid().is_root(),
            in_user_namespace: uid_map.is_ok_and(|map| map.split_whitespace().ne(IDENTITY_MAP)),
            missing: missing.map(|(name, _)| name).collect(),
        })
    }

    /// Whether they suffice to make networks, without entering a user namespace.
    pub fn can_make_networks(&self) -> bool {
        self.missing.is_empty()
    }

    /// Whether running as root would add to them.
    pub fn is_ordinary_user(&self) -> bool {
        !self.is_root && !self.can_make_networks()
    }

    /// Why the kernel refuses what the host's own root may do, and the cure.
    pub fn advice(&self) -> String {
        if self.is_ordinary_user() {
            "run as root".to_owned()
        } else if !self.can_make_networks() {
            let names = Vec::from_iter(self.missing.iter().map(|name| format!("CAP_{name}")));
            let flags = Vec::from_iter(self.missing.iter().map(|name| format!("--cap-add {name}")));
            format!("root lacks {} here; start a container with `{}`", names.join(", "), flags.join(" "))
        } else if self.in_user_namespace {
            "capabilities here hold only within a user namespace, as in a rootless container; \
             use the host, or a rootful container"
                .to_owned()
        } else {
            "the capabilities are held, so seccomp or a security module forbids it; start a container with \
             `--security-opt seccomp=unconfined --security-opt apparmor=unconfined`"
                .to_owned()
        }
    }

    /// Why a namespace could not be made, and the cure. `None` if `cause` is no refusal.
    pub fn namespace_advice(&self, cause: &io::Error) -> Option<String> {
        match cause.raw_os_error()? {
            libc::ENOSPC if self.can_make_networks() => {
                Some("the limit on them is reached; raise the sysctl `user.max_net_namespaces`".to_owned())
            }
            libc::ENOSPC => Some(format!(
                "raise the sysctls `user.max_user_namespaces` and `user.max_net_namespaces`, or else {}",
                self.advice()
            )),
            libc::EPERM | libc::EACCES if self.is_ordinary_user() => {
                Some(user_namespace_restriction().map_or_else(|| self.advice(), str::to_owned))
            }
            libc::EPERM | libc::EACCES => Some(self.advice()),
            // A kernel without user namespaces.
            libc::EINVAL if !self.can_make_networks() => Some(self.advice()),
            _ => None,
        }
    }
}

/// The distribution's setting that keeps user namespaces from ordinary users, if one is on, and the cure.
fn user_namespace_restriction() -> Option<&'static str> {
    let is_set = |name: &str, value: &str| {
        fs::read_to_string(format!("/proc/sys/kernel/{name}")).is_ok_and(|text| text.trim() == value)
    };
    if is_set("unprivileged_userns_clone", "0") {
        Some(
            "this kernel keeps user namespaces from ordinary users; run as root, or allow them with \
             `sudo sysctl -w kernel.unprivileged_userns_clone=1`",
        )
    } else if is_set("apparmor_restrict_unprivileged_userns", "1") {
        Some(
            "AppArmor restricts user namespaces; run as root, or lift that with \
             `sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0`",
        )
    } else {
        None
    }
}

/// Enters a user namespace, where the user may make networks and keeps their own identity.
///
/// The process must not have started a thread yet.
pub(crate) fn enter_user_namespace() -> io::Result<()> {
    let (uid, gid) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    // File capabilities leave a process unable to write its own entries in /proc.
    nix::sys::prctl::set_dumpable(true)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
    fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))
}

/// What a login would give the caller.
pub(crate) struct Account {
    pub name: String,
    pub home: PathBuf,
    pub shell: PathBuf,
    pub groups: Vec<Gid>,
}

impl Caller {
    /// Does `work` with the caller's rights to files, on this thread alone.
    pub fn with_own_files<T>(&self, work: impl FnOnce() -> T) -> T {
        let (gid, uid) = (setfsgid(self.gid), setfsuid(self.uid));
        let outcome = work();
        setfsuid(uid);
        setfsgid(gid);
        outcome
    }

    pub fn account(&self) -> Option<Account> {
        let user = User::from_uid(self.uid).ok()??;
        let groups = getgrouplist(&CString::new(user.name.clone()).ok()?, self.gid).ok()?;
        Some(Account { name: user.name, home: user.dir, shell: user.shell, groups })
    }
}

//! Whose results these are.

use std::env;

use nix::unistd::{Gid, Uid, geteuid};

/// The user who ran sudo.
#[derive(Clone, Debug)]
pub(crate) struct Caller {
    pub uid: Uid,
    pub gid: Gid,
}

impl Caller {
    pub fn behind_sudo() -> Option<Self> {
        let number = |name| env::var(name).ok()?.parse().ok();
        let caller =
            Self { uid: Uid::from_raw(number("SUDO_UID")?), gid: Gid::from_raw(number("SUDO_GID")?) };
        (geteuid().is_root() && !caller.uid.is_root()).then_some(caller)
    }
}

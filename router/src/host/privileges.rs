//! Giving up capabilities. They belong to a thread, and threads that it starts inherit them.

use caps::{CapSet, Capability, CapsHashSet};

use crate::RouterError;
use crate::host::doctor::kernel_version;

/// What a thread still has to do.
#[derive(Clone, Copy)]
pub(crate) enum Duty {
    None,
    /// Binding a port again, and keeping neighbours fresh.
    Ports,
    /// Reading and writing the files that the user named.
    Files,
}

/// Gives up, in the calling thread and for good, every capability but root's access to files.
///
/// Call it once [`Router::start`](crate::Router::start) has returned, before starting other threads.
pub fn drop_privileges() -> Result<(), RouterError> {
    keep_only(Duty::Files)
}

pub(crate) fn keep_only(duty: Duty) -> Result<(), RouterError> {
    use Capability::*;
    let mut needed = CapsHashSet::from_iter(match duty {
        Duty::None => vec![],
        Duty::Ports => vec![CAP_NET_RAW, CAP_NET_ADMIN, CAP_IPC_LOCK],
        // Under sudo, results go to the caller's folders, and are given to the caller.
        Duty::Files => vec![CAP_DAC_OVERRIDE, CAP_CHOWN, CAP_FOWNER],
    });
    // Until Linux 5.19, even using a map that is already open could need this.
    if kernel_version().is_some_and(|version| version < (5, 19)) && !matches!(duty, Duty::Files) {
        needed.insert(CAP_BPF);
    }
    let drop = || {
        let kept = &caps::read(None, CapSet::Effective)? & &needed;
        caps::clear(None, CapSet::Inheritable)?;
        caps::set(None, CapSet::Effective, &kept)?;
        caps::set(None, CapSet::Permitted, &kept)
    };
    drop().map_err(RouterError::system("drop capabilities"))?;
    // Otherwise root would get them all back by running any program.
    nix::sys::prctl::set_no_new_privs().map_err(RouterError::system("drop capabilities"))
}

//! Keeps the workers of two labs from spinning on one core.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use narrows_router::{Cores, Poll, RouterConfig, RouterError};

use crate::linux::net::Namespace;

pub(crate) struct CoreClaim {
    pub cores: Cores,
    /// An abstract socket's name is a lock that every user can take, and that ends with its holder.
    _lock: Option<UnixDatagram>,
}

impl CoreClaim {
    /// Gives `config` the last core that no other lab has, leaving the first for the traffic. If there
    /// is none, the worker shares one, and sleeps when it can.
    pub fn for_router(config: &mut RouterConfig) -> Result<Self, RouterError> {
        let by_default = Cores::split(None)?;
        let allowed = by_default.others().iter().chain(by_default.workers());
        let candidates = allowed.filter(|&core| Some(core) != by_default.others().first());
        let claimed = candidates.rev().find_map(|&core| Some((core as u32, lock(core).ok()?)));
        config.cores = claimed.as_ref().map(|&(core, _)| vec![core]);
        config.poll = if claimed.is_some() { Poll::Spin } else { Poll::Sleep };
        Ok(Self { cores: Cores::split(config.cores.as_deref())?, _lock: claimed.map(|(_, lock)| lock) })
    }

    /// Each namespace has its own abstract names. This takes, in `namespace`, those that are taken here.
    pub fn repeat_in(&self, namespace: &Namespace) -> io::Result<Vec<UnixDatagram>> {
        let cores = self.cores.others().iter().chain(self.cores.workers()).copied();
        let taken = Vec::from_iter(cores.filter(|&core| lock(core).is_err()));
        namespace.run(|| Ok(taken.into_iter().filter_map(|core| lock(core).ok()).collect()))
    }
}

fn lock(core: usize) -> io::Result<UnixDatagram> {
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!("narrows-core-{core}"))?)
}

//! Merged packets, for the ports that have a virtio-net header. Between the two, a link sees only wire packets.

pub(crate) mod fuzzing;
mod merger;
#[cfg(test)]
mod tests;
mod unpacker;

use crate::{Driver, RouterConfig};
pub(crate) use merger::{Merger, Outgoing, free_places, may_merge};
pub(crate) use unpacker::{Arrival, LONGEST_PACKET_BYTES, Unpacker};

/// Where the settings let a bridge's port merge.
#[derive(Clone, Copy)]
pub(crate) struct Merging {
    /// What leaves by it.
    pub leaving: bool,
    /// What arrives by it, at the other port.
    pub arriving: bool,
}

impl Merging {
    pub fn of(port: &str, config: &RouterConfig) -> Self {
        let leaving = config.merge_window().nanos() > 0;
        let mut others = config.ports.0.iter().filter(|(name, _)| name != port);
        let arriving = leaving && others.all(|(name, _)| config.driver_of(name) != Some(Driver::Xdp));
        Self { leaving, arriving }
    }
}

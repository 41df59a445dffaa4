//! Which worker does what.

use super::limits::HANDOFF_RING;
use crate::{Mode, RouterConfig};

/// The first workers own the links, dealt out in order. Any further ones read the receive queues.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub mode: Mode,
    pub ports: usize,
    pub workers: usize,
}

impl Layout {
    pub fn of(config: &RouterConfig) -> Self {
        Self {
            mode: config.mode,
            ports: config.ports.0.len(),
            workers: config.cores.as_ref().map_or(1, Vec::len),
        }
    }

    /// On a bridge, the other port. A router cannot tell where a frame that it never read was going, so
    /// for it this is the port itself.
    pub fn partner(&self, port: usize) -> usize {
        if self.mode == Mode::Bridge { 1 - port } else { port }
    }

    #[inline]
    pub fn link_owner(&self, port: usize) -> usize {
        port % self.workers
    }

    /// A queue has one reader, and a flow one queue, so a flow keeps its order.
    pub fn queue_reader(&self, port: usize, queue: usize) -> usize {
        match self.workers.saturating_sub(self.ports) {
            0 => self.link_owner(self.partner(port)),
            readers => self.ports + (port + queue) % readers,
        }
    }

    /// The size of the ring in front of each link; zero if no frame changes workers.
    pub fn handoff_frames(&self) -> usize {
        let most_alone = if self.mode == Mode::Bridge { self.ports } else { 1 };
        if self.workers > most_alone { HANDOFF_RING } else { 0 }
    }
}

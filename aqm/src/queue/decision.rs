//! A packet before its law.

use std::time::Duration;

use crate::{Instant, Packet, Probability, Rng};

/// How congestion is signalled.
#[derive(Clone, Copy)]
pub(crate) struct Signalling {
    pub ecn: bool,
    pub drop_above: f64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    Pass,
    Mark,
    Drop,
}

/// A packet that a [`Discipline`](crate::algorithm::Discipline) is judging. It passes unless it is told otherwise.
pub struct Decision<'a> {
    pub(crate) now: Instant,
    pub(crate) packet: &'a mut dyn Packet,
    pub(crate) wire_bytes: u32,
    pub(crate) waited_ns: u64,
    pub(crate) queue: usize,
    pub(crate) backlog_bytes: u64,
    pub(crate) rng: &'a mut Rng,
    pub(crate) action: Action,
    pub(super) signalling: Signalling,
}

impl Decision<'_> {
    /// When it arrives, or begins to leave.
    #[inline]
    pub fn now(&self) -> Instant {
        self.now
    }

    /// The packet.
    #[inline]
    pub fn packet(&self) -> &dyn Packet {
        self.packet
    }

    /// Its size with the link's `overhead`, as the shaper and [`Backlog`](crate::algorithm::Backlog) count it.
    #[inline]
    pub fn wire_bytes(&self) -> u32 {
        self.wire_bytes
    }

    /// How long it has been queued; zero on arrival.
    #[inline]
    pub fn sojourn(&self) -> Duration {
        Duration::from_nanos(self.waited_ns)
    }

    /// Its queue.
    #[inline]
    pub fn queue(&self) -> usize {
        self.queue
    }

    /// The bytes in all the queues, without this packet.
    #[inline]
    pub fn backlog_bytes(&self) -> u64 {
        self.backlog_bytes
    }

    /// The link's seeded random stream.
    #[inline]
    pub fn rng(&mut self) -> &mut Rng {
        self.rng
    }

    /// Signals congestion, for certain: it marks the packet or else drops it, and returns whether it marked.
    ///
    /// `probability` is the law's present one, and is only compared with `drop_above`. Above that, or where the
    /// packet or the link's `ecn` allows no mark, the packet is dropped.
    #[inline(always)]
    pub fn signal(&mut self, probability: Probability) -> bool {
        let may_mark = self.signalling.ecn && probability.get() <= self.signalling.drop_above;
        let is_marked = may_mark && self.action != Action::Drop && self.packet.mark();
        self.action = if is_marked { Action::Mark } else { Action::Drop };
        is_marked
    }

    /// Marks the packet if it and the link's `ecn` allow that, and never drops it.
    #[inline(always)]
    pub fn mark(&mut self) {
        if self.action == Action::Pass && self.signalling.ecn && self.packet.mark() {
            self.action = Action::Mark;
        }
    }

    /// Drops the packet, ECN-capable or not.
    #[inline]
    pub fn discard(&mut self) {
        self.action = Action::Drop;
    }
}

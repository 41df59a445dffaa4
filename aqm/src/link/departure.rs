//! A packet at the far end of a link.

use std::time::Duration;

use crate::queue::Tags;
use crate::{Instant, QueueClass};

/// A packet at the far end of the link.
#[derive(Debug)]
pub struct Departure<P> {
    /// The packet.
    pub packet: P,
    /// When it was due there. A caller who asks later is late by the difference.
    pub due: Instant,
    pub(super) sojourn: Sojourn,
}

/// A packet's nanoseconds in the queue and, in the top two bits, which queue. One word keeps the delay line small.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sojourn(u64);

impl Sojourn {
    const CLASS_SHIFT: u32 = 62;
    const LONGEST_NS: u64 = (1 << Self::CLASS_SHIFT) - 1;

    #[inline]
    pub fn new(queued_ns: u64, tags: Tags) -> Self {
        Self(queued_ns.min(Self::LONGEST_NS) | tags.class_bits() << Self::CLASS_SHIFT)
    }
}

impl<P> Departure<P> {
    /// How long it waited before its transmission began.
    #[inline]
    pub fn queueing_delay(&self) -> Duration {
        Duration::from_nanos(self.queueing_delay_ns())
    }

    /// The same in nanoseconds.
    #[doc(hidden)]
    #[inline]
    pub fn queueing_delay_ns(&self) -> u64 {
        self.sojourn.0 & Sojourn::LONGEST_NS
    }

    /// The queue that it waited in, where there were two.
    #[inline]
    pub fn queue(&self) -> Option<QueueClass> {
        Tags::from_class_bits(self.sojourn.0 >> Sojourn::CLASS_SHIFT).class()
    }
}

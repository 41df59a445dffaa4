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

/// A packet's nanoseconds in the queue and, in the low bits, its tags and whether it is to be copied. One word keeps
/// the delay line small.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sojourn(u64);

impl Sojourn {
    const TO_BE_COPIED: u64 = 1 << Tags::BITS;
    const FLAG_BITS: u32 = Tags::BITS + 1;

    /// No packet waits the 36 years that would overflow.
    #[inline]
    pub fn new(queued_ns: u64, tags: Tags) -> Self {
        Self(queued_ns << Self::FLAG_BITS | tags.to_bits())
    }

    pub fn with_copy(self, is_wanted: bool) -> Self {
        if is_wanted { Self(self.0 | Self::TO_BE_COPIED) } else { self }
    }

    /// That of its copy, if one is wanted. A copy was in neither queue, and its mark is not the link's.
    #[inline]
    pub fn of_copy(self) -> Option<Self> {
        (self.0 & Self::TO_BE_COPIED != 0).then(|| Self::new(self.0 >> Self::FLAG_BITS, Tags::default()))
    }

    #[inline]
    pub fn tags(self) -> Tags {
        Tags::from_low_bits(self.0)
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
        self.sojourn.0 >> Sojourn::FLAG_BITS
    }

    /// Whether this link marked it.
    #[doc(hidden)]
    #[inline]
    pub fn is_marked(&self) -> bool {
        self.sojourn.tags().is_marked()
    }

    /// The queue that it waited in, where there were two.
    #[inline]
    pub fn queue(&self) -> Option<QueueClass> {
        self.sojourn.tags().class()
    }
}

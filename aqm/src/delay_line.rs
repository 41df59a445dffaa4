//! Propagation: packets that have left the queue and have yet to reach the far end.

use std::collections::VecDeque;

use crate::queue::push_back;
use crate::{Departure, Instant};

pub(crate) struct DelayLine<P> {
    delay_ns: u64,
    in_flight: VecDeque<Departure<P>>,
}

impl<P> DelayLine<P> {
    pub fn new(delay_ns: u64) -> Self {
        Self { delay_ns, in_flight: VecDeque::new() }
    }

    pub fn reserve(&mut self, packets: usize) {
        self.in_flight.reserve_exact(packets);
    }

    pub fn len(&self) -> usize {
        self.in_flight.len()
    }

    /// Takes a packet whose last bit leaves the wire at `sent_at`.
    #[inline]
    pub fn push(&mut self, packet: P, sent_at: Instant, queued_ns: u64) {
        let due = sent_at.plus_nanos(self.delay_ns);
        push_back(&mut self.in_flight, Departure { packet, due, queued_ns });
    }

    #[inline]
    pub fn next_due(&self) -> Option<Instant> {
        self.in_flight.front().map(|departure| departure.due)
    }

    #[inline]
    pub fn pop_due(&mut self, now: Instant) -> Option<Departure<P>> {
        self.in_flight.pop_front_if(|departure| departure.due <= now)
    }
}

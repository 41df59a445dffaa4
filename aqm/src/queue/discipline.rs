//! What the queue asks of a law.

use std::time::Duration;

use super::decision::Decision;
use super::store::Backlog;
use crate::{Instant, Packet, Probability};

/// A law that may act as packets leave, or keep several queues. The link stores, marks and counts the packets.
///
/// Its methods must not allocate or block. `queues` always has one [`Backlog`] for each queue.
// Only a law from outside the crate has its answers checked, by `Outside`. One inside must name a queue that
// exists, and must not choose an empty one while another has packets.
pub trait Discipline: Send + 'static {
    /// How many queues it keeps, from 1 to 65,536. They share the link's `buffer`. It is asked once.
    fn queue_count(&self) -> usize {
        1
    }

    /// The queue for a packet. A number beyond the last queue means the last.
    #[inline]
    fn classify(&self, _packet: &dyn Packet) -> usize {
        0
    }

    /// Judges a packet before it is queued. One that passes may still find the buffer full.
    #[inline]
    fn on_arrival(&mut self, _arrival: &mut Decision) {}

    /// The queue to serve, each time that the wire is free, even with nothing to send, and after each drop.
    /// If that has no packet, the first that has one is served.
    #[inline]
    fn next_queue(&mut self, _now: Instant, _queues: &[Backlog]) -> usize {
        0
    }

    /// Judges the packet just taken from its queue, which `queues` no longer counts.
    /// If that drops it, the link takes another.
    #[inline]
    fn on_departure(&mut self, _head: &mut Decision, _queues: &[Backlog]) {}

    /// The time between calls of [`update`](Self::update), at least a microsecond. It is asked once.
    fn period(&self) -> Option<Duration> {
        None
    }

    /// Runs once a period, in order with the packets. `bytes_per_s` is the link's rate at `now`. After a long
    /// idle time, only the last 65,536 periods are run.
    fn update(&mut self, _now: Instant, _queues: &[Backlog], _bytes_per_s: f64) {}

    /// Asked by the link's `guard`: keeps only `share` of the congestion that it remembers.
    fn forget(&mut self, _share: f64) {}

    /// The share of packets that it signals, for the statistics and for a law that takes over from it.
    fn probability(&self, now: Instant) -> Probability;
}

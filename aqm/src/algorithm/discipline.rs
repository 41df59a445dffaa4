//! Laws that need more than a verdict on arrival: a packet's time in the queue, its flow, or several queues.

use std::any::Any;
use std::time::Duration;

use super::Arrival;
use crate::queue::{Lane, Signalling, Waiting};
use crate::{Instant, Packet, Probability, QueueClass, Rng};

/// Such a law. The buffer calls it; its methods must not allocate or block.
pub(crate) trait Discipline: Any + Send {
    /// How many queues it keeps.
    fn lanes(&self) -> usize {
        1
    }

    /// Which queue of the statistics a lane is.
    fn class_of(&self, _lane: usize) -> Option<QueueClass> {
        None
    }

    fn draw_key(&mut self, _rng: &mut Rng) {}

    /// The time between calls of `update`, above zero.
    fn period(&self) -> Option<Duration> {
        None
    }

    fn update(&mut self, _now: Instant, _lanes: &[Lane], _bytes_per_s: f64) {}

    fn classify(&self, _packet: &dyn Packet) -> usize {
        0
    }

    fn on_arrival(&mut self, _arrival: &mut Judged) {}

    fn on_queued(&mut self, _lane: usize, _wire_bytes: u32) {}

    /// The lane that gives way when the buffer is full. With `None`, the arrival does.
    fn lane_to_shed(&self, _lanes: &[Lane]) -> Option<usize> {
        None
    }

    /// The lane to serve, which is empty only if all are.
    fn next_lane(&mut self, _lanes: &[Lane]) -> Option<usize> {
        Some(0)
    }

    /// Judges the packet just taken from its lane. If that drops it, the buffer takes another.
    fn on_departure(&mut self, head: &mut Judged, lanes: &[Lane]);

    /// Keeps what it can of an earlier law of its own kind, before it is given that one's packets.
    fn inherit(&mut self, _earlier: &dyn Any) {}

    /// Takes over from another law, with a probability no higher than that one's.
    fn resume(&mut self, _handover: &Handover) {}

    fn probability(&self, now: Instant) -> Probability;

    fn round_trip_s(&self) -> Option<f64> {
        None
    }
}

/// What another law leaves behind.
pub(crate) struct Handover<'a> {
    pub link: &'a Arrival,
    pub lanes: &'a [Lane],
    pub probability: Probability,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Passed,
    Marked,
    Dropped,
}

/// A packet whose fate is being decided.
pub(crate) struct Judged<'a> {
    pub now: Instant,
    pub packet: &'a mut dyn Packet,
    pub wire_bytes: u32,
    pub waited_ns: u64,
    pub lane: usize,
    /// In all the lanes, without this packet.
    pub queue_bytes: u64,
    pub rng: &'a mut Rng,
    pub fate: Fate,
    signalling: Signalling,
}

impl<'a> Judged<'a> {
    pub fn new(
        now: Instant,
        waiting: &'a mut Waiting<impl Packet>,
        lane: usize,
        queue_bytes: u64,
        signalling: Signalling,
        rng: &'a mut Rng,
    ) -> Self {
        let (wire_bytes, waited_ns) = (waiting.wire_bytes, now.nanos_since(waiting.since));
        Self {
            now,
            packet: &mut waiting.packet,
            wire_bytes,
            waited_ns,
            lane,
            queue_bytes,
            rng,
            fate: Fate::Passed,
            signalling,
        }
    }

    /// Marks it if ECN allows that at `probability`, else drops it.
    pub fn signal(&mut self, probability: Probability) {
        let is_marked = self.signalling.may_mark(probability) && self.packet.mark();
        self.fate = if is_marked { Fate::Marked } else { Fate::Dropped };
    }

    /// Marks it, if it can be.
    pub fn mark(&mut self) {
        if self.fate == Fate::Passed && self.signalling.ecn && self.packet.mark() {
            self.fate = Fate::Marked;
        }
    }
}

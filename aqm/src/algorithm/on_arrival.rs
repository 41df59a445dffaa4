//! Laws that only judge arrivals, and how they become a [`Discipline`].

use crate::queue::{Decision, Discipline, Handover, Hooks, Nominal, Offset};
use crate::{DropReason, Instant, Probability, Rng, Snapshot};

/// A law whose probability leaps to 1 beyond `max_p` resumes at no more than this share of that.
pub(super) const CLEAR_OF_THE_LEAP: f64 = 0.9;

/// What a law makes of one arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Admit it.
    Pass,
    /// Signal congestion: mark it if ECN allows, else drop it.
    Congested,
    /// Drop it, ECN-capable or not.
    Drop,
}

/// A packet at the queue's door.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Arrival {
    /// When it arrived.
    pub now: Instant,
    /// Its size, in nominal packets.
    pub size_packets: f64,
    /// What waits ahead of it, in nominal packets.
    pub queue_packets: f64,
    /// When the link fell idle, if it is idle.
    pub idle_since: Option<Instant>,
    /// The link's rate, in nominal packets a second.
    pub capacity_pps: f64,
}

/// A law that acts on each packet. Its methods must not allocate or block.
pub trait Aqm: Send {
    /// Judges an arrival.
    fn on_arrival(&mut self, arrival: &Arrival, rng: &mut Rng) -> Verdict;

    /// Learns that the arrival just judged was dropped.
    fn on_drop(&mut self, _arrival: &Arrival, _reason: DropReason) {}

    /// Takes over from another law, in a state whose probability is near `probability` but no higher.
    /// `link` describes the link, not a packet.
    fn resume(&mut self, _link: &Arrival, _probability: Probability) {}

    /// Asked by the link's `guard`: keeps only `share` of the congestion that it remembers.
    fn forget(&mut self, _share: f64) {}

    /// The probability behind the latest verdict.
    fn probability(&self) -> Probability;

    /// The length at `now` of the law's virtual queue, if it keeps one.
    fn virtual_queue_packets(&self, _now: Instant) -> Option<f64> {
        None
    }
}

pub(crate) struct OnArrival<A: ?Sized> {
    link: Nominal,
    latest: Arrival,
    aqm: Box<A>,
}

impl<A: ?Sized> OnArrival<A> {
    pub fn new(aqm: Box<A>) -> Self {
        Self { link: Nominal::default(), latest: Arrival::default(), aqm }
    }
}

impl<A: Aqm + ?Sized + 'static> Discipline for OnArrival<A> {
    fn forget(&mut self, share: f64) {
        self.aqm.forget(share);
    }

    fn probability(&self, _now: Instant) -> Probability {
        self.aqm.probability()
    }
}

impl<A: Aqm + ?Sized + 'static> Hooks for OnArrival<A> {
    const IS_FIFO: bool = true;

    #[inline]
    fn begin_batch(&mut self, link: impl FnOnce() -> Nominal) {
        self.link = link();
    }

    #[inline(always)]
    fn judge_arrival(&mut self, arrival: &mut Decision, leftover: Offset, idle_since: Option<Instant>) {
        if self.link.is_held {
            return;
        }
        self.latest = Arrival {
            now: arrival.now,
            size_packets: f64::from(arrival.wire_bytes) * self.link.packets_per_byte,
            queue_packets: arrival.backlog_bytes as f64 * self.link.packets_per_byte,
            idle_since,
            capacity_pps: self.link.capacity_pps,
        };
        let verdict = match self.aqm.on_arrival(&self.latest, arrival.rng) {
            Verdict::Pass if leftover.draw(arrival.rng).is_some() => Verdict::Congested,
            verdict => verdict,
        };
        let probability = leftover.add_to(self.aqm.probability());
        arrival.packet.note_probability(probability);
        match verdict {
            Verdict::Pass => {}
            Verdict::Congested => _ = arrival.signal(probability),
            Verdict::Drop => arrival.discard(),
        }
    }

    fn on_refused(&mut self, reason: DropReason) {
        if !self.link.is_held {
            self.aqm.on_drop(&self.latest, reason);
        }
    }

    fn resume(&mut self, handover: &Handover) {
        let link = Arrival {
            now: handover.now,
            queue_packets: handover.queues[0].bytes() as f64 * handover.link.packets_per_byte,
            capacity_pps: handover.link.capacity_pps,
            ..Arrival::default()
        };
        self.aqm.resume(&link, handover.probability);
    }

    fn report(&self, snapshot: &mut Snapshot) {
        snapshot.virtual_queue_packets = self.aqm.virtual_queue_packets(snapshot.at);
    }
}

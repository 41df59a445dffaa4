//! What a link has counted.

use serde::{Deserialize, Serialize};

use crate::link::Relief;
use crate::{Instant, Probability};

/// Why a link dropped a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DropReason {
    /// The AQM signalled congestion, and could not or would not mark.
    Aqm,
    /// The buffer was full.
    Overflow,
    /// The link's `loss` setting.
    Loss,
}

/// Dropped packets, by reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Drops {
    /// See [`DropReason::Aqm`].
    pub aqm: u64,
    /// See [`DropReason::Overflow`].
    pub overflow: u64,
    /// See [`DropReason::Loss`].
    pub loss: u64,
}

impl Drops {
    /// Drops for any reason.
    pub fn total(&self) -> u64 {
        self.aqm + self.overflow + self.loss
    }

    /// The drops that followed `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            aqm: self.aqm.saturating_sub(earlier.aqm),
            overflow: self.overflow.saturating_sub(earlier.overflow),
            loss: self.loss.saturating_sub(earlier.loss),
        }
    }

    #[inline]
    pub(crate) fn count(&mut self, reason: DropReason) {
        match reason {
            DropReason::Aqm => self.aqm += 1,
            DropReason::Overflow => self.overflow += 1,
            DropReason::Loss => self.loss += 1,
        }
    }
}

/// Totals since the link was made. Bytes include the link's `overhead`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Packets offered.
    pub arrived: u64,
    /// Bytes offered.
    pub arrived_bytes: u64,
    /// Bytes that entered the queue.
    pub admitted_bytes: u64,
    /// Bytes that found the buffer full.
    pub overflow_bytes: u64,
    /// Packets that the AQM marked.
    pub marked: u64,
    /// Packets dropped.
    pub dropped: Drops,
    /// Packets that have left the far end, copies among them.
    pub sent: u64,
    /// Copies that the link has made.
    pub duplicated: u64,
    /// Packets that the link has corrupted. They are sent like any other.
    pub corrupted: u64,
}

/// One of DualPI2's two queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueueClass {
    /// For Not-ECT and ECT(0).
    Classic,
    /// For ECT(1) and CE.
    L4s,
}

/// Such a queue's totals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueCounters {
    /// Packets offered.
    pub arrived: u64,
    /// Packets marked.
    pub marked: u64,
    /// Packets dropped.
    pub dropped: Drops,
}

/// A link's totals and state at one instant. Two snapshots give the statistics of the time between.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Snapshot {
    /// When it was taken.
    pub at: Instant,
    /// The totals.
    pub counters: Counters,
    /// Packets in the queue, on the wire or in the delay line.
    pub held: u64,
    /// Packets waiting, without the one being sent.
    pub queue_packets: u64,
    /// Their bytes.
    pub queue_bytes: u64,
    /// The integral of `queue_packets` over time, in packet-nanoseconds.
    pub queue_integral: u128,
    /// The integral of its square.
    pub queue_square_integral: u128,
    /// Bytes put on the wire, counting the part of a packet that is under way.
    pub carried_bytes: f64,
    /// Bytes that the wire could have carried; `None` without a rate.
    pub capacity_bytes: Option<f64>,
    /// The link's rate at that instant or, for a trace, over the 100 ms before it.
    pub bytes_per_s: Option<f64>,
    /// The AQM's probability.
    pub probability: Probability,
    /// By [`QueueClass`], if the link has two queues or has had.
    pub queues: Option<[QueueCounters; 2]>,
    /// The round trip that the AQM has measured, if it measures one.
    pub round_trip_s: Option<f64>,
    /// The link's price, if its AQM sets one.
    pub price: Option<f64>,
    /// The AQM's virtual queue, if it keeps one, in nominal packets.
    pub virtual_queue_packets: Option<f64>,
    pub(crate) relief: Relief,
    /// Whether the guard holds the law still, for an outage.
    pub(crate) is_held: bool,
    /// When the link's schedule or trace began, unless it still waits for its first packet.
    pub(crate) origin: Option<Instant>,
}

impl Snapshot {
    /// The time in which the guard has made the AQM let go of an idle link.
    pub fn guarded_s(&self) -> f64 {
        self.relief.seconds
    }
}

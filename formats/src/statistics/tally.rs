//! A port's running totals.

use narrows_aqm::{Instant, Snapshot};

use super::summary::{Bypassed, Skipped};

/// What became of the frames given to a transmitter, other than being sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unsent {
    /// Still on their way out.
    pub pending: u64,
    /// Refused by the device.
    pub lost: u64,
}

/// What one link has done with one flow's packets.
#[derive(Clone, Copy, Debug, Default)]
pub struct FlowTally {
    pub arrived: u64,
    pub sent: u64,
    pub dropped: u64,
    /// Of those sent.
    pub marked: u64,
    pub delay_sum_ns: f64,
    /// Sent intact, without copies. Only for a flow that is known by its address.
    pub payload_bytes: u64,
}

/// A port's totals at one instant.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub link: Snapshot,
    pub lost_before_link: u64,
    pub ecn_capable: u64,
    pub delay_sum_ns: u128,
    pub unsent: Unsent,
    pub bypassed: Option<Bypassed>,
    pub skipped: Skipped,
}

impl Tally {
    #[inline]
    pub fn sent(&self) -> u64 {
        self.link.counters.sent.saturating_sub(self.unsent.pending + self.unsent.lost)
    }

    pub fn unintended_loss(&self) -> u64 {
        self.lost_before_link + self.unsent.lost
    }

    /// What the link could have carried since `start`, if it had a rate then and has one now.
    pub fn capacity_bytes_since(&self, start: &Self) -> Option<f64> {
        let before = start.link.capacity_bytes.or((start.link.at == Instant::ZERO).then_some(0.0));
        Some(self.link.capacity_bytes? - before?)
    }

    pub(super) fn held(&self) -> u64 {
        self.link.held + self.unsent.pending
    }
}

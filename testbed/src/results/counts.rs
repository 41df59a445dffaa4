//! What became of each flow's packets.

use std::ops::AddAssign;

use narrows_formats::statistics::FlowTally;
use serde::{Deserialize, Serialize};

/// What a TCP sender has done about loss. Both count the SYN too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Repairs {
    pub retransmissions: u64,
    pub timeouts: u64,
}

impl AddAssign for Repairs {
    fn add_assign(&mut self, more: Self) {
        self.retransmissions += more.retransmissions;
        self.timeouts += more.timeouts;
    }
}

/// A flow's running sums, or a group's.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FlowTotals {
    /// Packets offered to the first link on its path, and those that it has sent.
    packets: u64,
    passed: u64,
    /// On any link.
    drops: u64,
    marks: u64,
    delay_sum_ns: f64,
    /// Payload, in order.
    pub received_bytes: u64,
    pub repairs: Repairs,
}

impl FlowTotals {
    /// Adds what one link on its path has done.
    #[inline]
    pub fn add_link(&mut self, link: FlowTally, is_first: bool) {
        if is_first {
            self.packets += link.arrived;
            self.passed += link.sent;
        }
        self.drops += link.dropped;
        self.marks += link.marked;
        self.delay_sum_ns += link.delay_sum_ns;
    }

    #[cfg_attr(not(all(feature = "linux", target_os = "linux")), allow(dead_code))]
    pub fn is_empty(&self) -> bool {
        self.packets == 0
    }

    pub fn since(&self, earlier: &Self) -> Self {
        self.combined(earlier, u64::saturating_sub, self.delay_sum_ns - earlier.delay_sum_ns)
    }

    fn combined(&self, other: &Self, operation: fn(u64, u64) -> u64, delay_sum_ns: f64) -> Self {
        Self {
            packets: operation(self.packets, other.packets),
            passed: operation(self.passed, other.passed),
            drops: operation(self.drops, other.drops),
            marks: operation(self.marks, other.marks),
            delay_sum_ns,
            received_bytes: operation(self.received_bytes, other.received_bytes),
            repairs: Repairs {
                retransmissions: operation(self.repairs.retransmissions, other.repairs.retransmissions),
                timeouts: operation(self.repairs.timeouts, other.repairs.timeouts),
            },
        }
    }

    /// `knows_timeouts` is false on a kernel that does not count them.
    pub fn counts(&self, is_tcp: bool, knows_timeouts: bool) -> Counts {
        // What is dropped or marked as it leaves may have arrived earlier.
        let share = |count: u64| (self.packets > 0).then(|| count as f64 / self.packets.max(count) as f64);
        Counts {
            packets: Some(self.packets),
            drops: Some(self.drops),
            marks: Some(self.marks),
            drop_rate: share(self.drops),
            mark_rate: share(self.marks),
            delay_mean_ms: (self.passed > 0).then(|| self.delay_sum_ns / self.passed as f64 / 1e6),
            retransmissions: is_tcp.then_some(self.repairs.retransmissions),
            timeouts: (is_tcp && knows_timeouts).then_some(self.repairs.timeouts),
        }
    }
}

impl AddAssign for FlowTotals {
    fn add_assign(&mut self, more: Self) {
        *self = self.combined(&more, u64::saturating_add, self.delay_sum_ns + more.delay_sum_ns);
    }
}

/// What became of the data of a flow, or of a group. Each is `None` if it is not known, or does not apply.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Counts {
    /// Packets offered to the first link on its path.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub packets: Option<u64>,
    /// Packets that any link dropped, for any reason.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drops: Option<u64>,
    /// Packets that left a link with a mark from it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub marks: Option<u64>,
    /// `drops`, as a share of `packets`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drop_rate: Option<f64>,
    /// `marks`, likewise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mark_rate: Option<f64>,
    /// Time spent in all the queues, averaged over the packets that passed the first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay_mean_ms: Option<f64>,
    /// Segments that TCP sent again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retransmissions: Option<u64>,
    /// How often its retransmission timer fired.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeouts: Option<u64>,
}

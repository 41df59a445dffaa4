//! What happened on a link over a stretch of time.

use std::collections::BTreeMap;

use narrows_aqm::Drops;
use serde::{Deserialize, Serialize};

/// One link's statistics. `arrived` + `duplicated` = `sent` + `dropped` + `held`, exactly.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Statistics {
    /// The time covered.
    pub duration_s: f64,
    /// Packets offered, with those that the link held when the time began.
    pub arrived: u64,
    /// Packets that left.
    pub sent: u64,
    /// Packets that the AQM marked.
    pub marked: u64,
    /// Packets that arrived ECN-capable.
    pub ecn_capable: u64,
    /// Packets left in the queue, the delay line or the transmit ring.
    pub held: u64,
    /// Packets that the link dropped, by reason.
    pub dropped: Drops,
    /// Copies that the link made. They are among `sent`.
    pub duplicated: u64,
    /// Packets in which it flipped a bit. They are sent like any other.
    pub corrupted: u64,
    /// Packets lost by the kernel or for want of frames. They are not among `arrived`.
    pub unintended_loss: u64,
    /// When routing: packets for this port that were left to the kernel, and so skipped the link.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bypassed: Option<Bypassed>,
    /// What the link carried, counted as `rate` is.
    pub throughput_mbit_s: f64,
    /// That, as a share of the rate; `None` without a rate.
    pub utilisation: Option<f64>,
    /// `dropped`, as a share of the packets offered to the queue.
    pub drop_rate: f64,
    /// `marked`, likewise.
    pub mark_rate: f64,
    /// Packets waiting, averaged over time.
    pub queue_mean_packets: f64,
    /// Their standard deviation over time.
    pub queue_sd_packets: f64,
    /// Time spent queueing, averaged over packets.
    pub delay_mean_ms: f64,
    /// Its standard deviation.
    pub delay_sd_ms: f64,
    /// Its median.
    pub delay_p50_ms: f64,
    /// Its 99th percentile.
    pub delay_p99_ms: f64,
    /// The median of how long after its due time a packet was handed to the port.
    pub lateness_p50_ms: f64,
    /// Its 99th percentile.
    pub lateness_p99_ms: f64,
    /// Its maximum.
    pub lateness_max_ms: f64,
    /// Under DualPI2: each of its queues.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queues: Option<Queues>,
    /// Under `auto`: the round trip that it had measured at the end, with queueing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub measured_rtt_ms: Option<f64>,
    /// The time in which the guard made the AQM let go of an idle link, if it ever did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub guarded_s: Option<f64>,
    /// The queueing delay at each percentile from 0 to 100. It is not in the JSON.
    #[serde(skip)]
    pub delay_percentiles_ms: Vec<f64>,
}

/// DualPI2's two queues.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Queues {
    /// For ECT(1) and CE.
    pub l4s: QueueStatistics,
    /// For the rest.
    pub classic: QueueStatistics,
}

impl Queues {
    /// Each, with its key.
    pub fn named(&self) -> [(&'static str, &QueueStatistics); 2] {
        [("l4s", &self.l4s), ("classic", &self.classic)]
    }
}

/// One queue's part of a link's [`Statistics`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct QueueStatistics {
    /// Packets offered in the time covered.
    pub arrived: u64,
    /// Packets that left the link.
    pub sent: u64,
    /// Packets marked.
    pub marked: u64,
    /// Packets dropped, by reason.
    pub dropped: Drops,
    /// Time spent queueing, averaged over packets.
    pub delay_mean_ms: f64,
    /// Its median.
    pub delay_p50_ms: f64,
    /// Its 99th percentile.
    pub delay_p99_ms: f64,
}

/// Packets left to the kernel, by reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Bypassed {
    /// The next hop's MAC was not known. The kernel asks for it, and sends them when it has it.
    pub unresolved: u64,
    /// They were longer than the route's MTU. The kernel fragments them, or answers with an error.
    pub too_big: u64,
    /// They had IPv4 options, or IPv6 hop-by-hop options.
    pub options: u64,
}

impl Bypassed {
    /// For any reason.
    pub fn total(&self) -> u64 {
        self.unresolved + self.too_big + self.options
    }

    #[doc(hidden)]
    pub fn plus(&self, other: &Self) -> Self {
        self.combine(other, u64::wrapping_add)
    }

    pub(super) fn combine(&self, other: &Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            unresolved: operation(self.unresolved, other.unresolved),
            too_big: operation(self.too_big, other.too_big),
            options: operation(self.options, other.options),
        }
    }
}

/// A run's statistics, as `--summary` writes them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// The version of this layout.
    pub format: u32,
    /// For each port, the traffic that left by it.
    pub ports: BTreeMap<String, Statistics>,
}

impl Default for Summary {
    fn default() -> Self {
        Self { format: 1, ports: BTreeMap::new() }
    }
}

/// Records left out because their writer was behind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Skipped {
    /// From the packet log.
    pub log: u64,
    /// From the capture.
    pub capture: u64,
}

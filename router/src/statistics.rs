//! What happened on a link over a stretch of time.

use std::collections::BTreeMap;

use narrows_aqm::{Departure, Drops, Instant, QueueClass, Snapshot};
use serde::{Deserialize, Serialize};

use crate::Skipped;
use crate::percentiles::Percentiles;
use crate::port::Unsent;

/// One link's statistics. `arrived` = `sent` + `dropped` + `held`, exactly.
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

    pub(crate) fn plus(&self, other: &Self) -> Self {
        self.combine(other, u64::wrapping_add)
    }

    fn combine(&self, other: &Self, operation: fn(u64, u64) -> u64) -> Self {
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

/// A port's totals at one instant.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub link: Snapshot,
    pub lost_before_link: u64,
    pub ecn_capable: u64,
    pub delay_sum_ns: u128,
    pub unsent: Unsent,
    pub bypassed: Option<Bypassed>,
    pub skipped: Skipped,
}

impl Tally {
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

    fn held(&self) -> u64 {
        self.link.held + self.unsent.pending
    }
}

/// Per-packet times.
#[derive(Clone)]
pub(crate) struct Timings {
    pub delay: Percentiles,
    delay_square_sum: u128,
    lateness: Percentiles,
    /// By [`QueueClass`]: the delays, and their sum in nanoseconds.
    by_queue: [(Percentiles, u128); 2],
}

impl Timings {
    pub fn new() -> Self {
        Self {
            delay: Percentiles::new(),
            delay_square_sum: 0,
            lateness: Percentiles::new(),
            by_queue: [(); 2].map(|()| (Percentiles::new(), 0)),
        }
    }

    /// Returns the packet's queueing delay in nanoseconds.
    #[inline]
    pub fn record<P>(&mut self, now: Instant, departure: &Departure<P>) -> u64 {
        let delay_ns = departure.queueing_delay().as_nanos() as u64;
        self.delay.record(delay_ns);
        self.delay_square_sum += u128::from(delay_ns).pow(2);
        self.lateness.record(now.nanos_since(departure.due));
        if let Some(class) = departure.queue() {
            let (delays, sum_ns) = &mut self.by_queue[class as usize];
            delays.record(delay_ns);
            *sum_ns += u128::from(delay_ns);
        }
        delay_ns
    }
}

/// Turns two tallies, and the timings between them, into statistics.
#[derive(Clone)]
pub(crate) struct Meter {
    pub start: Tally,
    pub timings: Timings,
}

impl Meter {
    pub fn new() -> Self {
        Self { start: Tally::default(), timings: Timings::new() }
    }

    /// Moves everything out of `recent`.
    pub fn absorb(&mut self, recent: &mut Timings) {
        self.timings.delay.absorb(&mut recent.delay);
        self.timings.lateness.absorb(&mut recent.lateness);
        self.timings.delay_square_sum += std::mem::take(&mut recent.delay_square_sum);
        for (all, recent) in self.timings.by_queue.iter_mut().zip(&mut recent.by_queue) {
            all.0.absorb(&mut recent.0);
            all.1 += std::mem::take(&mut recent.1);
        }
    }

    pub fn restart(&mut self, start: Tally) {
        self.timings.delay.clear();
        self.timings.lateness.clear();
        for (delays, sum_ns) in &mut self.timings.by_queue {
            delays.clear();
            *sum_ns = 0;
        }
        (self.start, self.timings.delay_square_sum) = (start, 0);
    }

    pub fn statistics(&mut self, end: &Tally) -> Statistics {
        let (from, to) = (&self.start.link, &end.link);
        let Timings { delay, delay_square_sum, lateness, by_queue } = &mut self.timings;
        let queues = to.queues.map(|totals| {
            let [l4s, classic] = [QueueClass::L4s, QueueClass::Classic].map(|class| {
                let (now, before) = (totals[class as usize], from.queues.unwrap_or_default()[class as usize]);
                let (delays, sum_ns) = &mut by_queue[class as usize];
                QueueStatistics {
                    arrived: now.arrived - before.arrived,
                    sent: delays.count(),
                    marked: now.marked - before.marked,
                    dropped: now.dropped.since(&before.dropped),
                    delay_mean_ms: ratio(*sum_ns as f64 / 1e6, delays.count() as f64),
                    delay_p50_ms: delays.millis_at(0.5),
                    delay_p99_ms: delays.millis_at(0.99),
                }
            });
            Queues { l4s, classic }
        });
        let duration_ns = to.at.nanos_since(from.at) as f64;
        let lost_in_transmit = end.unsent.lost - self.start.unsent.lost;
        let offered = self.start.held() + to.counters.arrived - from.counters.arrived;
        let marked = to.counters.marked - from.counters.marked;
        let dropped = to.counters.dropped.since(&from.counters.dropped);
        let carried_bytes = to.carried_bytes - from.carried_bytes;
        let capacity_bytes = end.capacity_bytes_since(&self.start);
        let (queue_mean_packets, queue_sd_packets) = mean_and_deviation(
            to.queue_integral - from.queue_integral,
            to.queue_square_integral - from.queue_square_integral,
            duration_ns,
        );
        let (delay_mean_ns, delay_sd_ns) = mean_and_deviation(
            end.delay_sum_ns - self.start.delay_sum_ns,
            *delay_square_sum,
            delay.count() as f64,
        );
        Statistics {
            duration_s: duration_ns / 1e9,
            arrived: offered - lost_in_transmit,
            sent: end.sent().saturating_sub(self.start.sent()),
            marked,
            ecn_capable: end.ecn_capable - self.start.ecn_capable,
            held: end.held(),
            dropped,
            unintended_loss: end.unintended_loss() - self.start.unintended_loss(),
            bypassed: end
                .bypassed
                .map(|sum| sum.combine(&self.start.bypassed.unwrap_or_default(), u64::saturating_sub)),
            throughput_mbit_s: ratio(carried_bytes * 8e3, duration_ns),
            utilisation: capacity_bytes.map(|bytes| ratio(carried_bytes, bytes).clamp(0.0, 1.0)),
            drop_rate: ratio(dropped.total() as f64, offered as f64),
            mark_rate: ratio(marked as f64, offered as f64),
            queue_mean_packets,
            queue_sd_packets,
            delay_mean_ms: delay_mean_ns / 1e6,
            delay_sd_ms: delay_sd_ns / 1e6,
            delay_p50_ms: delay.millis_at(0.5),
            delay_p99_ms: delay.millis_at(0.99),
            lateness_p50_ms: lateness.millis_at(0.5),
            lateness_p99_ms: lateness.millis_at(0.99),
            lateness_max_ms: lateness.millis_at(1.0),
            queues,
            measured_rtt_ms: to.round_trip_s.map(|seconds| seconds * 1e3),
            delay_percentiles_ms: (0..=100)
                .map(|percent| delay.millis_at(f64::from(percent) / 100.0))
                .collect(),
        }
    }
}

/// Zero when there was nothing to divide by.
pub(crate) fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

fn mean_and_deviation(sum: u128, square_sum: u128, weight: f64) -> (f64, f64) {
    let mean = ratio(sum as f64, weight);
    (mean, (ratio(square_sum as f64, weight) - mean * mean).max(0.0).sqrt())
}

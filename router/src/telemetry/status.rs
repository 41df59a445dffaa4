//! A running router's statistics, with the state of each link.

use std::collections::BTreeMap;

use narrows_formats::statistics::{Meter, Tally};
use serde::{Deserialize, Serialize};

use crate::{Skipped, Statistics};

/// The upper ends of the delay histogram's buckets.
const DELAY_BOUNDS_MS: [f64; 14] =
    [0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0, 200.0, 500.0, 1000.0, 2000.0];

/// What `narrows ctl stats --json` prints: a [`Summary`](crate::Summary) so far, and more.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The version of this layout.
    pub format: u32,
    /// For each port, the traffic that leaves by it.
    pub ports: BTreeMap<String, PortStatus>,
}

/// One port of a [`Status`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PortStatus {
    /// Since the statistics began.
    #[serde(flatten)]
    pub statistics: Statistics,
    /// At this moment.
    pub now: LinkState,
    /// Sums that only grow, so that two readings give the time between them.
    pub totals: Totals,
}

/// A link at one moment.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LinkState {
    /// Whether the port is bound, and has its carrier.
    pub up: bool,
    /// The AQM's kind.
    pub aqm: String,
    /// The link's rate, if it has one.
    pub rate_mbit_s: Option<f64>,
    /// Packets waiting.
    pub queue_packets: u64,
    /// Their bytes.
    pub queue_bytes: u64,
    /// The queue that the AQM aims for, if it has a target, in nominal packets.
    pub target_packets: Option<f64>,
    /// The AQM's probability.
    pub probability: f64,
    /// The link's price, if its AQM sets one.
    pub price: Option<f64>,
}

/// A link's running sums.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Totals {
    /// Packets offered to the queue, with any that the port later refused.
    pub offered: u64,
    /// Bytes that the link carried, counted as `rate` is.
    pub carried_bytes: u64,
    /// Packets whose queueing delay was measured, which is when they leave.
    pub delay_count: u64,
    /// The sum of those delays.
    pub delay_sum_s: f64,
    /// Delays in milliseconds, each with the packets that waited no longer, to three digits.
    pub delay_buckets: Vec<(f64, u64)>,
    /// Records left out of the packet log and the capture.
    pub skipped: Skipped,
}

/// What the control thread hands over. The arithmetic is left to whoever asked.
pub(crate) struct Reading {
    pub name: String,
    pub is_up: bool,
    pub aqm: &'static str,
    pub target_packets: Option<f64>,
    pub meter: Meter,
    pub tally: Tally,
}

impl Status {
    pub(crate) fn from_readings(readings: Vec<Reading>) -> Self {
        let port = |Reading { name, is_up, aqm, target_packets, mut meter, tally }| {
            let (link, start) = (tally.link, meter.start);
            let now = LinkState {
                up: is_up,
                aqm: aqm.to_owned(),
                rate_mbit_s: link.bytes_per_s.map(|bytes_per_s| bytes_per_s * 8e-6),
                queue_packets: link.queue_packets,
                queue_bytes: link.queue_bytes,
                target_packets,
                price: link.price,
                probability: link.probability.get(),
            };
            let delay = &mut meter.timings.delay;
            let totals = Totals {
                offered: link.counters.arrived - start.link.counters.arrived,
                carried_bytes: (link.carried_bytes - start.link.carried_bytes).round() as u64,
                delay_count: delay.count(),
                delay_sum_s: (tally.delay_sum_ns - start.delay_sum_ns) as f64 / 1e9,
                delay_buckets: DELAY_BOUNDS_MS.map(|bound_ms| (bound_ms, delay.count_up_to(bound_ms))).into(),
                skipped: tally.skipped,
            };
            (name, PortStatus { statistics: meter.statistics(&tally), now, totals })
        };
        Self { format: 1, ports: readings.into_iter().map(port).collect() }
    }
}

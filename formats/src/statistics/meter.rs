//! The arithmetic behind [`Statistics`].

use narrows_aqm::QueueClass;

use super::summary::{QueueStatistics, Queues, Statistics};
use super::tally::Tally;
use super::timings::{QueueDelays, Timings};

/// Turns two tallies, and the timings between them, into statistics.
#[derive(Clone, Default)]
pub struct Meter {
    pub start: Tally,
    pub timings: Timings,
}

impl Meter {
    pub fn restart(&mut self, start: Tally) {
        self.timings.clear();
        self.start = start;
    }

    pub fn statistics(&mut self, end: &Tally) -> Statistics {
        let (from, to) = (&self.start.link, &end.link);
        let Timings { delay, delay_square_sum, lateness, by_queue } = &mut self.timings;
        let queues = to.queues.map(|totals| {
            let [l4s, classic] = [QueueClass::L4s, QueueClass::Classic].map(|class| {
                let (now, before) = (totals[class as usize], from.queues.unwrap_or_default()[class as usize]);
                let QueueDelays { delay: delays, sum_ns } = &mut by_queue[class as usize];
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
        let copies = to.counters.duplicated - from.counters.duplicated;
        // A port that is away may lose copies too.
        let lost_arrivals = lost_in_transmit.min(offered);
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
            arrived: offered - lost_arrivals,
            sent: end.sent().saturating_sub(self.start.sent()),
            marked,
            ecn_capable: end.ecn_capable - self.start.ecn_capable,
            held: end.held(),
            dropped,
            duplicated: copies.saturating_sub(lost_in_transmit - lost_arrivals),
            corrupted: to.counters.corrupted - from.counters.corrupted,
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
            guarded_s: Some(to.guarded_s() - from.guarded_s()).filter(|&seconds| seconds > 0.0),
            delay_percentiles_ms: (0..=100)
                .map(|percent| delay.millis_at(f64::from(percent) / 100.0))
                .collect(),
        }
    }
}

/// Zero when there was nothing to divide by.
pub(super) fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

fn mean_and_deviation(sum: u128, square_sum: u128, weight: f64) -> (f64, f64) {
    let mean = ratio(sum as f64, weight);
    (mean, (ratio(square_sum as f64, weight) - mean * mean).max(0.0).sqrt())
}

//! A router's status in Prometheus's text format.

use prometheus::TextEncoder;
use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};

use crate::{PortStatus, QueueStatistics, Queues, Status};

/// A port's values for one metric, each with any label beyond `port`.
type Values = Vec<(Option<(&'static str, String)>, f64)>;
/// A name that ends in `_total` is a counter's.
type Definition = (&'static str, &'static str, fn(&PortStatus) -> Values);

const DEFINITIONS: &[Definition] = &[
    ("port_up", "Whether the port is bound and has its carrier.", |port| plain(u8::from(port.now.up).into())),
    ("aqm_info", "The AQM's kind.", |port| vec![(Some(("kind", port.now.aqm.clone())), 1.0)]),
    ("offered_packets_total", "Packets offered to the queue.", |port| plain(port.totals.offered as f64)),
    ("sent_packets_total", "Packets that left by the port.", |port| plain(port.statistics.sent as f64)),
    ("marked_packets_total", "Packets that the AQM marked.", |port| plain(port.statistics.marked as f64)),
    ("dropped_packets_total", "Packets that the link dropped.", |port| {
        let dropped = port.statistics.dropped;
        by("reason", [("aqm", dropped.aqm), ("overflow", dropped.overflow), ("loss", dropped.loss)])
    }),
    ("duplicated_packets_total", "Copies that the link made.", |port| {
        plain(port.statistics.duplicated as f64)
    }),
    ("corrupted_packets_total", "Packets in which the link flipped a bit.", |port| {
        plain(port.statistics.corrupted as f64)
    }),
    ("unintended_loss_packets_total", "Packets lost unasked.", |port| {
        plain(port.statistics.unintended_loss as f64)
    }),
    ("bypassed_packets_total", "Routed packets left to the kernel, which skip the link.", |port| {
        let Some(bypassed) = port.statistics.bypassed else { return Vec::new() };
        by(
            "reason",
            [
                ("unresolved", bypassed.unresolved),
                ("too_big", bypassed.too_big),
                ("options", bypassed.options),
            ],
        )
    }),
    ("carried_bytes_total", "Bytes that the link carried.", |port| plain(port.totals.carried_bytes as f64)),
    ("skipped_records_total", "Records left out because their writer was behind.", |port| {
        by("output", [("log", port.totals.skipped.log), ("capture", port.totals.skipped.capture)])
    }),
    ("rate_bytes_per_second", "The link's rate.", |port| {
        port.now.rate_mbit_s.map_or_else(Vec::new, |rate| plain(rate * 125e3))
    }),
    ("queue_packets", "Packets waiting.", |port| plain(port.now.queue_packets as f64)),
    ("queue_bytes", "Bytes waiting.", |port| plain(port.now.queue_bytes as f64)),
    ("held_packets", "Packets in the queue, the delay line or the transmit ring.", |port| {
        plain(port.statistics.held as f64)
    }),
    ("target_packets", "The queue that the AQM aims for.", |port| {
        port.now.target_packets.map_or_else(Vec::new, plain)
    }),
    ("probability", "The AQM's probability of marking or dropping.", |port| plain(port.now.probability)),
    ("price", "The link's price.", |port| port.now.price.map_or_else(Vec::new, plain)),
    ("measured_rtt_seconds", "The round trip that the AQM has measured.", |port| {
        port.statistics.measured_rtt_ms.map_or_else(Vec::new, |rtt_ms| plain(rtt_ms / 1e3))
    }),
    ("dual_sent_packets_total", "Packets that left each of two queues.", |port| {
        by_queue(port, |queue| queue.sent as f64)
    }),
    ("dual_marked_packets_total", "Packets that each marked.", |port| {
        by_queue(port, |queue| queue.marked as f64)
    }),
    ("dual_dropped_packets_total", "Packets that each dropped.", |port| {
        by_queue(port, |queue| queue.dropped.total() as f64)
    }),
    ("dual_delay_seconds_total", "Time that the packets sent had spent in each.", |port| {
        by_queue(port, |queue| (queue.delay_mean_ms * queue.sent as f64 * 1e6).round() / 1e9)
    }),
    ("lateness_max_seconds", "The longest after its due time that a packet has left.", |port| {
        plain(port.statistics.lateness_max_ms / 1e3)
    }),
];

fn plain(value: f64) -> Values {
    vec![(None, value)]
}

fn by_queue(port: &PortStatus, value: fn(&QueueStatistics) -> f64) -> Values {
    let queues = port.statistics.queues.iter().flat_map(Queues::named);
    queues.map(|(name, queue)| (Some(("queue", name.to_owned())), value(queue))).collect()
}

fn by<const N: usize>(label: &'static str, counts: [(&str, u64); N]) -> Values {
    counts.map(|(name, count)| (Some((label, name.to_owned())), count as f64)).into()
}

pub fn encode(status: &Status) -> prometheus::Result<String> {
    let mut families = Vec::new();
    for &(name, help, values) in DEFINITIONS {
        let kind = if name.ends_with("_total") { MetricType::COUNTER } else { MetricType::GAUGE };
        let of_port = |(port, state)| {
            values(state).into_iter().map(move |(label, value)| number(labelled(port, label), kind, value))
        };
        let metrics: Vec<_> =
            status.ports.iter().map(|(port, state)| (port.as_str(), state)).flat_map(of_port).collect();
        if !metrics.is_empty() {
            families.push(family(name, help, kind, metrics));
        }
    }
    let delays =
        status.ports.iter().map(|(port, state)| delay_histogram(labelled(port, None), state)).collect();
    families.push(family(
        "queue_delay_seconds",
        "Time that packets spent queueing.",
        MetricType::HISTOGRAM,
        delays,
    ));
    TextEncoder::new().encode_to_string(&families)
}

fn family(name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(format!("narrows_{name}"));
    family.set_help(help.to_owned());
    family.set_field_type(kind);
    family.set_metric(metrics);
    family
}

fn labelled(port: &str, other: Option<(&str, String)>) -> Metric {
    let pair = |(name, value): (&str, String)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value);
        pair
    };
    Metric::from_label([("port", port.to_owned())].into_iter().chain(other).map(pair).collect())
}

fn number(mut metric: Metric, kind: MetricType, value: f64) -> Metric {
    if kind == MetricType::COUNTER {
        let mut counter = Counter::default();
        counter.set_value(value);
        metric.set_counter(counter);
    } else {
        let mut gauge = Gauge::default();
        gauge.set_value(value);
        metric.set_gauge(gauge);
    }
    metric
}

fn delay_histogram(mut metric: Metric, port: &PortStatus) -> Metric {
    let bucket = |&(bound_ms, count): &(f64, u64)| {
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(bound_ms / 1e3);
        bucket.set_cumulative_count(count);
        bucket
    };
    let mut histogram = Histogram::default();
    histogram.set_bucket(port.totals.delay_buckets.iter().map(bucket).collect());
    histogram.set_sample_count(port.totals.delay_count);
    histogram.set_sample_sum(port.totals.delay_sum_s);
    metric.set_histogram(histogram);
    metric
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_port_name_stays_text() {
        let status =
            serde_json::json!({ "format": 1, "ports": { "a\"}\\": { "sent": 7, "now": {}, "totals": {} } } });
        let text = super::encode(&serde_json::from_value(status).unwrap()).unwrap();
        assert!(text.contains("\nnarrows_sent_packets_total{port=\"a\\\"}\\\\\"} 7\n"), "{text}");
    }
}

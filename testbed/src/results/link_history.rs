//! What a link's samples say of its outages, and of its law's state while it had capacity.

use std::ops::Range;

use narrows_formats::Sample;

/// A shorter pause is a part of what a bursty link is.
const SHORTEST_OUTAGE_S: f64 = 1.0;
const SATURATED_PROBABILITY: f64 = 0.99;
/// At this, Reno's windows are about 12 packets.
const HEAVY_PROBABILITY: f64 = 0.01;
/// A sender that halves its window leaves no more than this unused.
const IDLE_SHARE: f64 = 0.5;

/// One second of a link, or one sample if those are longer.
struct Stretch {
    duration_s: f64,
    probability: f64,
    /// `None` without capacity.
    utilisation: Option<f64>,
}

pub(super) struct LinkHistory<'a> {
    /// Each with the time that it covers.
    samples: Vec<(Range<f64>, &'a Sample)>,
    warmup_s: f64,
}

impl<'a> LinkHistory<'a> {
    pub fn new(all: &'a [Sample], port: &str, warmup_s: f64) -> Self {
        let mut start_s = 0.0;
        let own = all.iter().filter(|sample| sample.port == port);
        let samples =
            own.map(|sample| (std::mem::replace(&mut start_s, sample.time_s)..sample.time_s, sample));
        Self { samples: samples.collect(), warmup_s }
    }

    /// The times without capacity, the warm-up's too.
    pub fn outages(&self) -> Vec<Range<f64>> {
        let is_out = |sample: &Sample| sample.rate_mbit_s == Some(0.0);
        let runs = self.samples.chunk_by(|first, second| is_out(first.1) == is_out(second.1));
        let outages = runs.filter(|run| is_out(run[0].1)).map(|run| run[0].0.start..run[run.len() - 1].0.end);
        outages.filter(|outage| outage.end - outage.start >= SHORTEST_OUTAGE_S).collect()
    }

    /// The share of the measured time in which a probability of one did not keep a queue from forming.
    pub fn saturated_share(&self) -> f64 {
        let saturated = self.measured().iter().filter(|(_, sample)| {
            let is_idle = |rate_mbit_s: f64| {
                rate_mbit_s == 0.0
                    || sample.queue_packets == 0 && sample.arrival_mbit_s <= IDLE_SHARE * rate_mbit_s
            };
            sample.probability >= SATURATED_PROBABILITY && !sample.rate_mbit_s.is_some_and(is_idle)
        });
        saturated.count() as f64 / self.measured().len().max(1) as f64
    }

    /// The measured time in which the law signalled heavily, though under half of its `aim` was carried.
    pub fn starved_s(&self, aim: f64) -> f64 {
        let starved = self.stretches().filter(|stretch| {
            stretch.probability >= HEAVY_PROBABILITY
                && stretch.utilisation.is_some_and(|share| share < IDLE_SHARE * aim)
        });
        starved.map(|stretch| stretch.duration_s).sum()
    }

    fn measured(&self) -> &[(Range<f64>, &'a Sample)] {
        &self.samples[self.samples.partition_point(|(time, _)| time.end <= self.warmup_s)..]
    }

    fn stretches(&self) -> impl Iterator<Item = Stretch> {
        self.measured().chunk_by(|first, second| first.0.end.ceil() == second.0.end.ceil()).map(|second| {
            let sum = |of: fn(&Sample) -> f64| -> f64 {
                second.iter().map(|(time, sample)| (time.end - time.start) * of(sample)).sum()
            };
            let duration_s = sum(|_| 1.0);
            let capacity_mbit = sum(|sample| sample.rate_mbit_s.unwrap_or(0.0));
            Stretch {
                duration_s,
                probability: sum(|sample| sample.probability) / duration_s,
                utilisation: (capacity_mbit > 0.0)
                    .then(|| sum(|sample| sample.departure_mbit_s) / capacity_mbit),
            }
        })
    }
}

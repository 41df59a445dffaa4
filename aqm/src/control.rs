//! Runs a sampled law on snapshots of a link.

use std::time::Duration;

use crate::algorithm::{Controller, Measurement, Sampling, price};
use crate::link::{Relief, Scale};
use crate::{Counters, Instant, Probability, Snapshot};

/// After a pause, one sample must not stand for all the time that was missed.
const LONGEST_STEP: Duration = Duration::from_millis(100);

/// The half of a sampled AQM that runs away from the packets.
///
/// Call [`sample`](Self::sample) once a period, and give the result to
/// [`Link::set_probability`](crate::Link::set_probability).
pub struct ControlLoop {
    controller: Box<dyn Controller>,
    sampling: Sampling,
    scale: Scale,
    previous_sample: Instant,
    previous_counters: Counters,
    previous_relief: Relief,
    probability: Probability,
}

impl ControlLoop {
    pub(crate) fn new(controller: Box<dyn Controller>, sampling: Sampling, scale: Scale) -> Self {
        Self {
            controller,
            sampling,
            scale,
            previous_sample: Instant::ZERO,
            previous_counters: Counters::default(),
            previous_relief: Relief::default(),
            probability: Probability::ZERO,
        }
    }

    /// The time to leave between samples.
    pub fn period(&self) -> Duration {
        self.sampling.period
    }

    /// The law's latest output.
    pub fn probability(&self) -> Probability {
        self.probability
    }

    /// The length of the law's virtual queue, if it keeps one.
    pub fn virtual_queue_packets(&self) -> Option<f64> {
        self.controller.virtual_queue_packets()
    }

    /// The queue that the law aims for, in nominal packets. A target given as a time follows the rate.
    pub fn target_packets(&self, link: &Snapshot) -> f64 {
        self.sampling
            .target
            .packets(self.scale.capacity_pps(link.bytes_per_s), self.scale.packets_per_byte.recip())
    }

    /// Runs the law over the time between the last snapshot and this one. While the link's owner is
    /// paused there is no new one, and the probability stands.
    pub fn sample(&mut self, link: &Snapshot) -> Probability {
        if let Some((seen, step)) = self.end_period(link) {
            self.probability = self.controller.sample(&seen, step);
        }
        self.probability
    }

    /// Whether the law has joint `gains`, and so must be run by [`sample_together`](Self::sample_together).
    pub fn is_joint(&self) -> bool {
        self.sampling.is_joint
    }

    /// Runs joint laws, each given with its link's name and snapshot. [`probability`](Self::probability) has the results.
    pub fn sample_together(members: &mut [(&str, &mut Self, Snapshot)]) {
        let periods = Vec::from_iter(members.iter_mut().map(|(name, control, link)| {
            let (seen, step) = control.end_period(link)?;
            Some((*name, seen, step, control.probability))
        }));
        for ((_, control, _), own) in members.iter_mut().zip(&periods) {
            let Some((_, own_seen, step, _)) = own else { continue };
            for (name, seen, _, output) in periods.iter().flatten() {
                control.controller.hear(name, seen, *output);
            }
            control.probability = control.controller.sample(own_seen, *step);
        }
    }

    /// What the law is to see, and for how long. `None` if it is to stand still.
    fn end_period(&mut self, link: &Snapshot) -> Option<(Measurement, Duration)> {
        let elapsed = link.at.since(self.previous_sample);
        if elapsed.is_zero() {
            return None;
        }
        let nepers = link.relief.nepers - self.previous_relief.nepers;
        if nepers > 0.0 {
            self.controller.forget((-nepers).exp());
        }
        let (now, before) = (link.counters, self.previous_counters);
        let bytes = [
            now.admitted_bytes.saturating_sub(before.admitted_bytes),
            now.overflow_bytes.saturating_sub(before.overflow_bytes),
        ];
        let seen = self.measure(link, bytes.map(|bytes| bytes as f64 / elapsed.as_secs_f64()));
        let step = elapsed.min(LONGEST_STEP.max(2 * self.sampling.period));
        (!link.is_held).then_some((seen, step))
    }

    /// Starts from where another law left `link`.
    pub(crate) fn resume(&mut self, link: &Snapshot) -> Probability {
        let seen = self.measure(link, [link.bytes_per_s.unwrap_or_default(), 0.0]);
        let output = match self.sampling.is_price {
            true => price::to_level(link.price.unwrap_or_default()),
            false => link.probability,
        };
        self.probability = self.controller.resume(&seen, output);
        self.probability
    }

    fn measure(
        &mut self,
        link: &Snapshot,
        [admitted_bytes_per_s, overflow_bytes_per_s]: [f64; 2],
    ) -> Measurement {
        self.previous_sample = link.at;
        self.previous_counters = link.counters;
        self.previous_relief = link.relief;
        Measurement {
            queue_packets: link.queue_bytes as f64 * self.scale.packets_per_byte,
            target_packets: self.target_packets(link),
            admitted_pps: admitted_bytes_per_s * self.scale.packets_per_byte,
            overflow_pps: overflow_bytes_per_s * self.scale.packets_per_byte,
            capacity_pps: self.scale.capacity_pps(link.bytes_per_s),
        }
    }
}

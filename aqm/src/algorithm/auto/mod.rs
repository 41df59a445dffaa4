//! A controller whose only setting is its target.
//!
//! It controls u = √p from the queueing delay, which takes the flow count and the capacity out of the loop's gain.
//! It adds VRC's rate term, and scales the other gains by a round trip that it measures itself.

mod bounded;
mod round_trip;
mod scheduled;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Algorithm, Context, Law, Modelled};
use crate::queue::{Action, Backlog, Decision, Discipline, Handover, Hooks};
use crate::units::{QueueLength, Share};
use crate::{Instant, Probability, Rng, SettingError, Snapshot};
use bounded::{BoundedLaw, Output, Reading};
use round_trip::RoundTrip;
use scheduled::PERIOD;
pub use scheduled::ScheduledLaw;

/// The settings of `auto`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The queue to hold.
    pub target: Option<QueueLength>,
    /// Whether to mark ECN-capable packets instead of dropping them.
    pub ecn: Option<bool>,
    /// The lasting probability above which a growing share of even ECN-capable packets is dropped.
    pub drop_above: Option<Share>,
}

impl Algorithm for Config {
    type Discipline = Auto;

    fn build(&mut self, link: &Context) -> Result<Law<Auto>, SettingError> {
        let (sampling, _) = link.sampling(&mut self.target, &mut None)?;
        let law = BoundedLaw {
            target: sampling.target,
            packet_bytes: link.packet_bytes,
            drop_above: self.drop_above.get_or_insert(Share::clamped(0.25)).get(),
            mean_capacity_pps: link.capacity_pps,
            core: ScheduledLaw::default(),
        };
        Ok(Law::new(Auto {
            law,
            round_trip: RoundTrip::new(link.packet_bytes),
            output: Output::default(),
            admitted_bytes: 0,
            owed_signals: 0.0,
            owed_drops: 0.0,
        }))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        None
    }
}

pub(crate) struct Auto {
    law: BoundedLaw,
    round_trip: RoundTrip,
    output: Output,
    /// In this period.
    admitted_bytes: u64,
    owed_signals: f64,
    owed_drops: f64,
}

impl Auto {
    fn packets(&self, bytes: f64) -> f64 {
        bytes / self.law.packet_bytes
    }

    #[inline(always)]
    fn signal(&mut self, head: &mut Decision) {
        // Independent draws would bunch the signals, and even gaps could fall on one flow each time.
        let jitter = (head.rng.next_unit() - 0.5) * (1.0 - self.output.probability.get());
        self.owed_signals = self.owed_signals.min(2.0) - 1.0 + jitter;
        self.owed_drops += self.output.drop_share;
        if self.owed_drops >= 1.0 {
            self.owed_drops -= 1.0;
            head.discard();
        } else {
            // The law has already weighed `drop_above`.
            head.signal(Probability::ZERO);
        }
    }
}

impl Discipline for Auto {
    fn period(&self) -> Option<Duration> {
        Some(PERIOD)
    }

    fn update(&mut self, _now: Instant, queues: &[Backlog], bytes_per_s: f64) {
        let admitted_bytes = std::mem::take(&mut self.admitted_bytes);
        // No signal can help in an outage.
        if bytes_per_s == 0.0 {
            return;
        }
        let seen = Reading {
            queue_packets: self.packets(queues[0].bytes() as f64),
            admitted_pps: self.packets(admitted_bytes as f64) / PERIOD.as_secs_f64(),
            capacity_pps: self.packets(bytes_per_s),
            round_trip_s: self.round_trip.mean_s,
        };
        self.output = self.law.step(&seen);
    }

    #[inline(always)]
    fn on_departure(&mut self, head: &mut Decision, _queues: &[Backlog]) {
        head.packet.note_probability(self.output.probability);
        self.owed_signals += self.output.probability.get();
        if self.owed_signals >= 1.0 && head.backlog_bytes > 0 {
            self.signal(head);
        }
        // Counting its own drops as load would hold the queue below its target.
        if head.action == Action::Drop {
            self.admitted_bytes = self.admitted_bytes.saturating_sub(head.wire_bytes.into());
        }
        self.round_trip.observe(head);
    }

    fn forget(&mut self, share: f64) {
        self.law.forget(share);
    }

    fn probability(&self, _now: Instant) -> Probability {
        self.output.probability
    }
}

impl Hooks for Auto {
    fn draw_key(&mut self, rng: &mut Rng) {
        self.round_trip.draw_key(rng);
    }

    #[inline(always)]
    fn on_queued(&mut self, _queue: usize, wire_bytes: u32) {
        self.admitted_bytes += u64::from(wire_bytes);
    }

    fn sit_out_period(&mut self) {
        self.admitted_bytes = 0;
    }

    fn inherit(&mut self, earlier: &Self) {
        self.round_trip.resume(earlier.round_trip.mean_s);
        self.law.core = earlier.law.core;
    }

    fn resume(&mut self, handover: &Handover) {
        let queue_packets = self.packets(handover.queues[0].bytes() as f64);
        self.law.resume(queue_packets, self.round_trip.mean_s, handover.probability);
        self.output.probability = handover.probability;
        self.admitted_bytes = 0;
    }

    fn report(&self, snapshot: &mut Snapshot) {
        snapshot.round_trip_s = Some(self.round_trip.mean_s);
    }
}

//! A controller whose only setting is its target.
//!
//! It controls u = √p from the queueing delay, which takes the flow count and the capacity out of the loop's gain.
//! It adds VRC's rate term, and scales the other gains by a round trip that it measures itself.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::round_trip::RoundTrip;
use super::{Algorithm, Context, Law, Modelled};
use crate::queue::{Action, Backlog, Decision, Discipline, Handover, Hooks};
use crate::units::{QueueLength, Share};
use crate::{Instant, Probability, Rng, SettingError, Snapshot};

const PERIOD: Duration = Duration::from_millis(5);
/// The loop can be no quicker than a few periods.
const SHORTEST_ROUND_TRIP_S: f64 = 0.015;

/// The gains on √p. Errors are in round trips, and so is time.
const PROPORTIONAL: f64 = 0.25;
const RATE_GAIN: f64 = 0.35;
/// The integral's gain is the first, plus the second times the integral itself.
const LEAST_INTEGRAL_GAIN: f64 = 0.05;
const INTEGRAL_GAIN_SLOPE: f64 = 0.5;
/// The error that a wholly idle link stands for.
const IDLE_WEIGHT: f64 = 0.5;
/// The arrival rate's filter has this many time constants in a round trip.
const FILTER_SPEED: f64 = 8.0;
const LASTING_ROUND_TRIPS: f64 = 8.0;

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
    /// The lasting probability above which even ECN-capable packets are dropped.
    pub drop_above: Option<Share>,
}

impl Algorithm for Config {
    type Discipline = Auto;

    fn build(&mut self, link: &Context) -> Result<Law<Auto>, SettingError> {
        let (sampling, _) = link.sampling(&mut self.target, &mut None)?;
        self.drop_above.get_or_insert(Share::clamped(0.25));
        Ok(Law::new(Auto {
            target: sampling.target,
            packet_bytes: link.packet_bytes,
            round_trip: RoundTrip::new(link.packet_bytes),
            law: ScheduledLaw::default(),
            probability: Probability::ZERO,
            lasting: 0.0,
            admitted_bytes: 0,
            owed: 0.0,
        }))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        None
    }
}

/// The control law, apart from the packets.
#[derive(Clone, Copy, Debug, Default)]
pub struct ScheduledLaw {
    integral: f64,
    /// The arrival rate's filtered excess over the capacity, as a share of it.
    excess: f64,
}

impl ScheduledLaw {
    /// One step of 5 ms. `error_s` is the queueing delay less its target, and `load` the arrival rate over the capacity.
    pub fn step(&mut self, error_s: f64, load: f64, is_empty: bool, round_trip_s: f64) -> Probability {
        let (step, error) = (PERIOD.as_secs_f64() / round_trip_s, error_s / round_trip_s);
        self.excess -= (-FILTER_SPEED * step).exp_m1() * (load - 1.0 - self.excess);
        // An empty queue understates how far the senders have fallen back. The idle capacity shows it.
        let idle = if is_empty { IDLE_WEIGHT * self.excess.min(0.0) } else { 0.0 };
        let integral_gain = LEAST_INTEGRAL_GAIN + INTEGRAL_GAIN_SLOPE * self.integral;
        self.integral = (self.integral + step * integral_gain * (error + idle)).clamp(0.0, 1.0);
        let root = self.integral + PROPORTIONAL * error + RATE_GAIN * self.excess;
        Probability::clamped(root.clamp(0.0, 1.0).powi(2))
    }

    /// The part of √p that lasts.
    pub fn integral(&self) -> f64 {
        self.integral
    }
}

pub(crate) struct Auto {
    target: QueueLength,
    packet_bytes: f64,
    round_trip: RoundTrip,
    law: ScheduledLaw,
    probability: Probability,
    /// The probability over the last few round trips, by which overload is told from a swing.
    lasting: f64,
    /// In this period.
    admitted_bytes: u64,
    /// The signals that are due.
    owed: f64,
}

impl Auto {
    fn error_and_round_trip_s(&self, queues: &[Backlog], bytes_per_s: f64) -> (f64, f64) {
        let capacity_pps = bytes_per_s / self.packet_bytes;
        let target_s = self.target.packets(capacity_pps, self.packet_bytes) / capacity_pps;
        (
            queues[0].bytes() as f64 / bytes_per_s - target_s,
            self.round_trip.mean_s.max(target_s).max(SHORTEST_ROUND_TRIP_S),
        )
    }
}

impl Discipline for Auto {
    fn period(&self) -> Option<Duration> {
        Some(PERIOD)
    }

    fn update(&mut self, _now: Instant, queues: &[Backlog], bytes_per_s: f64) {
        // No signal can help in an outage.
        if bytes_per_s == 0.0 {
            self.admitted_bytes = 0;
            return;
        }
        let (error_s, round_trip_s) = self.error_and_round_trip_s(queues, bytes_per_s);
        let load = std::mem::take(&mut self.admitted_bytes) as f64 / (bytes_per_s * PERIOD.as_secs_f64());
        self.probability = self.law.step(error_s, load, queues[0].bytes() == 0, round_trip_s);
        self.lasting += PERIOD.as_secs_f64() / (LASTING_ROUND_TRIPS * round_trip_s)
            * (self.law.integral.powi(2) - self.lasting);
    }

    #[inline(always)]
    fn on_departure(&mut self, head: &mut Decision, _queues: &[Backlog]) {
        head.packet.note_probability(self.probability);
        self.owed += self.probability.get();
        if self.owed >= 1.0 && head.backlog_bytes > 0 {
            // Independent draws would bunch the signals, and even gaps could fall on one flow each time.
            let jitter = (head.rng.next_unit() - 0.5) * (1.0 - self.probability.get());
            self.owed = self.owed.min(2.0) - 1.0 + jitter;
            head.signal(Probability::clamped(self.lasting));
        }
        // Counting its own drops as load would hold the queue below its target.
        if head.action == Action::Drop {
            self.admitted_bytes = self.admitted_bytes.saturating_sub(head.wire_bytes.into());
        }
        self.round_trip.observe(head);
    }

    fn probability(&self, _now: Instant) -> Probability {
        self.probability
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

    fn inherit(&mut self, earlier: &Self) {
        self.round_trip.resume(earlier.round_trip.mean_s);
        self.law = earlier.law;
        self.lasting = earlier.lasting;
    }

    fn resume(&mut self, handover: &Handover) {
        let (error_s, round_trip_s) =
            self.error_and_round_trip_s(handover.queues, handover.link.capacity_pps * self.packet_bytes);
        self.law.integral =
            (handover.probability.get().sqrt() - PROPORTIONAL * error_s / round_trip_s).clamp(0.0, 1.0);
        self.probability = handover.probability;
        self.admitted_bytes = 0;
    }

    fn report(&self, snapshot: &mut Snapshot) {
        snapshot.round_trip_s = Some(self.round_trip.mean_s);
    }
}

//! What packets and changing links call for, around the linear core.

use super::scheduled::{Gains, PERIOD, ScheduledLaw, Step};
use crate::Probability;
use crate::units::QueueLength;

/// With Reno, the peak sensitivity is under 2 at any window.
const GAINS: Gains = Gains {
    proportional: 0.35,
    rate: 0.35,
    least_integral: 0.04,
    // DCTCP averages its marks over 16 round trips, and swings under a quicker integral.
    most_integral: 0.12,
    idle_weight: 0.15,
    filter_speed: 3.0,
};
/// The loop can be no quicker than a few periods.
const SHORTEST_ROUND_TRIP_S: f64 = 0.015;
/// The time constants of the link's mean rate. Senders cannot follow quicker changes, so the queue must absorb them.
const RATE_RISE_S: f64 = 3.0;
const RATE_FALL_S: f64 = 2.0;
/// In round trips. A longer queue comes from a pause or a flood, and says little of the probability that is needed.
const LARGEST_ERROR: f64 = 0.5;
/// The quick terms may raise √p to this many times the integral, and add one signal a round trip.
const LARGEST_SWING: f64 = 2.0;
/// Below this share of the target, they may only lower it.
const SHORT_QUEUE: f64 = 0.5;
/// A few flows empty the queue with each signal. A negative integral then lets it rise further first, by up to so
/// many targets.
const MOST_HEADROOM: f64 = 1.5;
/// In overload, the share dropped for each target's worth of error. A drop acts at once, so this can be stiff.
const DROP_GAIN: f64 = 0.06;
/// That term comes in over so much of the way from `drop_above` to 1.
const DROP_GAIN_ONSET: f64 = 0.05;

/// What a period has shown, in nominal packets.
pub(super) struct Reading {
    pub queue_packets: f64,
    pub admitted_pps: f64,
    pub capacity_pps: f64,
    pub round_trip_s: f64,
}

/// How to treat the packets of the next period.
#[derive(Clone, Copy, Default)]
pub(super) struct Output {
    pub probability: Probability,
    /// The share of the signals that are drops even where a mark is possible.
    pub drop_share: f64,
}

pub(super) struct BoundedLaw {
    pub target: QueueLength,
    pub packet_bytes: f64,
    pub drop_above: f64,
    pub mean_capacity_pps: f64,
    pub core: ScheduledLaw,
}

/// The queue, its target and the path, each as the time that it takes at the mean rate.
struct Times {
    delay_s: f64,
    target_s: f64,
    round_trip_s: f64,
}

impl Times {
    fn error(&self) -> f64 {
        ((self.delay_s - self.target_s) / self.round_trip_s).min(LARGEST_ERROR)
    }
}

impl BoundedLaw {
    pub fn step(&mut self, seen: &Reading) -> Output {
        let period_s = PERIOD.as_secs_f64();
        let change_pps = seen.capacity_pps - self.mean_capacity_pps;
        self.mean_capacity_pps +=
            change_pps * period_s / if change_pps > 0.0 { RATE_RISE_S } else { RATE_FALL_S };

        let times = self.times(seen.queue_packets, seen.round_trip_s);
        let step = Step {
            elapsed: period_s / times.round_trip_s,
            error: times.error(),
            excess: (seen.admitted_pps - seen.capacity_pps) / self.mean_capacity_pps,
            is_empty: seen.queue_packets == 0.0,
            floor: -MOST_HEADROOM * GAINS.proportional * times.target_s / times.round_trip_s,
        };
        let probability = self.core.advance(&GAINS, &step).min(self.ceiling(&times));
        let drop_share = if probability > 0.0 { self.drop_probability(&times) / probability } else { 0.0 };
        Output { probability: Probability::clamped(probability), drop_share: drop_share.clamp(0.0, 1.0) }
    }

    /// Takes the state whose output is nearest to `probability`.
    pub fn resume(&mut self, queue_packets: f64, round_trip_s: f64, probability: Probability) {
        let proportional = GAINS.proportional * self.times(queue_packets, round_trip_s).error();
        let root = probability.get().sqrt();
        self.core.integral = (root - proportional).clamp(root / LARGEST_SWING, root);
    }

    pub fn forget(&mut self, share: f64) {
        self.core.integral = self.core.integral.min(share.sqrt() * self.core.integral);
    }

    fn times(&self, queue_packets: f64, round_trip_s: f64) -> Times {
        let target_s =
            self.target.packets(self.mean_capacity_pps, self.packet_bytes) / self.mean_capacity_pps;
        Times {
            delay_s: queue_packets / self.mean_capacity_pps,
            target_s,
            round_trip_s: round_trip_s.max(target_s).max(SHORTEST_ROUND_TRIP_S),
        }
    }

    /// At large windows √p is about 0.01, so without this a short pause would signal every flow many times.
    fn ceiling(&self, times: &Times) -> f64 {
        let lasting = self.core.integral().powi(2);
        if times.delay_s < SHORT_QUEUE * times.target_s {
            return lasting;
        }
        LARGEST_SWING.powi(2) * lasting + (self.mean_capacity_pps * times.round_trip_s).recip()
    }

    /// For ECN-capable packets. It rises from nothing, since a switch from marks to drops would cycle.
    fn drop_probability(&self, times: &Times) -> f64 {
        let lasting = self.core.integral().powi(2);
        if lasting <= self.drop_above {
            return 0.0;
        }
        let overload = (lasting - self.drop_above) / (1.0 - self.drop_above);
        let gain = DROP_GAIN * (overload / DROP_GAIN_ONSET).min(1.0);
        overload + gain * (times.delay_s / times.target_s - 1.0)
    }
}

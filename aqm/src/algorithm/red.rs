//! Random early detection: Floyd and Jacobson (1993), with the gentle option.
//!
//! Where the paper leaves room, this does what ns-2 does with `wait_` off.

use serde::{Deserialize, Serialize};

use super::{Aqm, Arrival, CLEAR_OF_THE_LEAP, Context, Law, Verdict};
use crate::units::{QueueLength, Share};
use crate::{DropReason, Instant, Probability, Rng, SettingError};

/// RED's settings.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The average queue at which signalling starts.
    pub min: Option<QueueLength>,
    /// The average queue at which the probability reaches `max_p`.
    pub max: Option<QueueLength>,
    /// The probability at `max`.
    pub max_p: Option<Share>,
    /// The weight of each arrival in the average.
    pub weight: Option<Share>,
    /// Above `max`, ramp on to 1 at twice `max` instead of dropping everything.
    pub gentle: Option<bool>,
    /// Whether to mark ECN-capable packets instead of dropping them.
    pub ecn: Option<bool>,
    /// The probability above which even ECN-capable packets are dropped.
    pub drop_above: Option<Share>,
}

impl Config {
    pub(super) fn build(&mut self, link: &Context) -> Result<Law, SettingError> {
        // The thresholds straddle the default target, with max at three times min.
        let default_min = match self.max {
            Some(max) => link.packets(max) / 3.0,
            None => (link.packets(link.default_target()) / 2.0).max(5.0).min(link.buffer_packets / 4.0),
        };
        let min = *self.min.get_or_insert(QueueLength::Packets(default_min));
        let min_packets = link.packets(min);
        link.check_below_buffer("min", min)?;
        let default_max = (3.0 * min_packets).max(1.0).min(link.buffer_packets);
        let max = *self.max.get_or_insert(QueueLength::Packets(default_max));
        let max_packets = link.packets(max);
        SettingError::unless(min_packets < max_packets, "max", format!("must be above `min` ({min})"))?;

        let max_p = self.max_p.get_or_insert(Share::clamped(0.1)).get();
        SettingError::unless(max_p > 0.0, "max_p", "must be above zero")?;
        // A time constant of one second on a full link, as ns-2 chooses.
        let default_weight = Share::clamped(-(-1.0 / link.capacity_pps).exp_m1());
        let weight = self.weight.get_or_insert(default_weight).get();
        SettingError::unless(weight > 0.0, "weight", "must be above zero")?;

        let gentle = *self.gentle.get_or_insert(false);
        let params = Params { min_packets, max_packets, max_p, weight, gentle };
        Ok(Law::PerPacket(Box::new(Red { params, state: State::default() })))
    }
}

struct Params {
    min_packets: f64,
    max_packets: f64,
    max_p: f64,
    weight: f64,
    gentle: bool,
}

#[derive(Default)]
struct State {
    average_packets: f64,
    probability: Probability,
    /// Arrivals since the last mark or drop; `None` while there is no congestion.
    count: Option<f64>,
    previous_arrival: Instant,
}

struct Red {
    params: Params,
    state: State,
}

impl Red {
    fn update_average(&mut self, arrival: &Arrival) {
        let (state, weight) = (&mut self.state, self.params.weight);
        if let Some(idle_since) = arrival.idle_since {
            // Decay as if the link had been sending packets that each found an empty queue. A
            // dropped arrival leaves the link idle, and has already counted the time before it.
            let idle_ns = arrival.now.nanos_since(idle_since.max(state.previous_arrival));
            let unsent_packets = (idle_ns as f64 * arrival.capacity_pps / 1e9) as i32;
            state.average_packets *= (1.0 - weight).powi(unsent_packets);
        }
        state.previous_arrival = arrival.now;
        state.average_packets += weight * (arrival.queue_packets - state.average_packets);
    }

    /// The probability on the ramp, or `None` beyond its end.
    fn ramp(&self) -> Option<Probability> {
        let Params { min_packets, max_packets, max_p, gentle, .. } = self.params;
        let average = self.state.average_packets;
        if average < max_packets {
            Some(Probability::clamped(max_p * (average - min_packets) / (max_packets - min_packets)))
        } else if gentle && average < 2.0 * max_packets {
            Some(Probability::clamped(max_p + (1.0 - max_p) * (average / max_packets - 1.0)))
        } else {
            None
        }
    }
}

impl Aqm for Red {
    fn on_arrival(&mut self, arrival: &Arrival, rng: &mut Rng) -> Verdict {
        self.update_average(arrival);
        if self.state.average_packets < self.params.min_packets || arrival.queue_packets <= 1.0 {
            self.state.probability = Probability::ZERO;
            self.state.count = None;
            return Verdict::Pass;
        }
        let Some(ramp) = self.ramp() else {
            self.state.probability = Probability::ONE;
            return Verdict::Drop;
        };
        self.state.probability = ramp;
        let Some(count) = &mut self.state.count else {
            self.state.count = Some(1.0);
            return Verdict::Pass;
        };
        *count += 1.0;
        // Signalling with p/(1 − count·p) makes the gaps uniform instead of geometric (section 7).
        if rng.next_unit() * (1.0 - *count * ramp.get()) < ramp.get() {
            *count = 0.0;
            return Verdict::Congested;
        }
        Verdict::Pass
    }

    fn on_drop(&mut self, _arrival: &Arrival, _reason: DropReason) {
        self.state.count = self.state.count.map(|_| 0.0);
    }

    fn resume(&mut self, link: &Arrival, probability: Probability) {
        let Params { min_packets, max_packets, max_p, gentle, .. } = self.params;
        self.state.previous_arrival = link.now;
        self.state.average_packets = match probability.get() {
            0.0 => link.queue_packets.min(min_packets),
            p if gentle && p > max_p => max_packets * (1.0 + (p - max_p) / (1.0 - max_p)),
            p => min_packets + (max_packets - min_packets) * (p / max_p).min(CLEAR_OF_THE_LEAP),
        };
        self.state.probability = self.ramp().unwrap_or(Probability::ONE);
    }

    fn probability(&self) -> Probability {
        self.state.probability
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn red(weight: f64, gentle: bool) -> Red {
        let params = Params { min_packets: 20.0, max_packets: 80.0, max_p: 0.1, weight, gentle };
        Red { params, state: State::default() }
    }

    fn behind(queue_packets: f64) -> Arrival {
        Arrival { queue_packets, size_packets: 1.0, capacity_pps: 1000.0, ..Arrival::default() }
    }

    fn idle_until(now_ms: u64) -> Arrival {
        let now = Instant::from_nanos(now_ms * 1_000_000);
        Arrival { now, idle_since: Some(Instant::ZERO), ..behind(0.0) }
    }

    #[test]
    fn the_ramp_passes_through_its_corners() {
        for (gentle, queue, expected) in [
            (false, 19.0, 0.0),
            (false, 50.0, 0.05),
            (false, 80.0, 1.0),
            (true, 80.0, 0.1),
            (true, 120.0, 0.55),
            (true, 160.0, 1.0),
        ] {
            let mut red = red(1.0, gentle);
            let verdict = red.on_arrival(&behind(queue), &mut Rng::new(1));
            assert!((red.probability().get() - expected).abs() < 1e-12, "{gentle} {queue}");
            assert_eq!(verdict == Verdict::Drop, expected == 1.0);
        }
    }

    #[test]
    fn gaps_between_signals_are_uniform() {
        // At p = 0.05 each gap from 1 to 19 has probability p/(1 − p) = 1/19.
        let (mut red, mut rng) = (red(1.0, false), Rng::new(1));
        let mut gaps = [0u32; 20];
        for _ in 0..190_000 {
            let is_signal = |_: &usize| red.on_arrival(&behind(50.0), &mut rng) == Verdict::Congested;
            gaps[(1..20).find(is_signal).expect("a gap longer than 1/p")] += 1;
        }
        assert!(gaps[1..].iter().all(|seen| (9600..10_400).contains(seen)), "{gaps:?}");
    }

    #[test]
    fn idle_time_decays_the_average_once() {
        let (mut red, mut rng) = (red(0.5, false), Rng::new(1));
        red.on_arrival(&behind(128.0), &mut rng);
        assert_eq!(red.state.average_packets, 64.0);
        // Three packet times of idleness, and the arrival itself.
        red.on_arrival(&idle_until(3), &mut rng);
        assert_eq!(red.state.average_packets, 4.0);
        // The link stayed idle: one more packet time, not four.
        red.on_arrival(&idle_until(4), &mut rng);
        assert_eq!(red.state.average_packets, 1.0);
    }

    #[test]
    fn a_nearly_empty_queue_is_spared_whatever_the_average() {
        let mut red = red(0.001, false);
        red.state.average_packets = 100.0;
        assert_eq!(red.on_arrival(&behind(1.0), &mut Rng::new(1)), Verdict::Pass);
        assert_eq!(red.on_arrival(&behind(2.0), &mut Rng::new(1)), Verdict::Drop);
    }
}

//! Random early detection: Floyd and Jacobson (1993), with the gentle option, and the adaptive one of
//! Floyd, Gummadi and Shenker (2001).
//!
//! Where the paper leaves room, this does what ns-2 does with `wait_` off.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Algorithm, Aqm, Arrival, CLEAR_OF_THE_LEAP, Context, Law, Modelled, OnArrival, Timing, Verdict};
use crate::design::Feedback;
use crate::units::{QueueLength, Share};
use crate::{DropReason, Instant, Probability, Rng, SettingError};

/// RED's settings.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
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
    /// Whether `max_p` adapts, to keep the average midway between the thresholds.
    pub adaptive: Option<bool>,
    /// Whether to mark ECN-capable packets instead of dropping them.
    pub ecn: Option<bool>,
    /// The probability above which even ECN-capable packets are dropped.
    pub drop_above: Option<Share>,
}

impl Algorithm for Config {
    type Discipline = OnArrival<Red>;

    fn build(&mut self, link: &Context) -> Result<Law<OnArrival<Red>>, SettingError> {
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

        let is_adaptive = self.adaptive == Some(true);
        let gentle = *self.gentle.get_or_insert(is_adaptive);
        let params = Params { min_packets, max_packets, max_p, weight, gentle };
        let state = State { next_adaptation: is_adaptive.then_some(Instant::ZERO), ..State::default() };
        Ok(Law::new(OnArrival::new(Box::new(Red { params, state }))))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        Some(self)
    }
}

impl Modelled for Config {
    /// Adaptive RED is judged with the `max_p` that it settles at.
    fn feedback(&self, link: &Context) -> Option<(Feedback, f64)> {
        let (min_packets, max_packets) = (link.packets(self.min?), link.packets(self.max?));
        let mut params = Params {
            min_packets,
            max_packets,
            max_p: self.max_p?.get(),
            weight: self.weight?.get(),
            gentle: self.gentle?,
        };
        let needed_at = |queue_packets| 2.0 / link.expected_network(queue_packets).window_packets().powi(2);
        if self.adaptive == Some(true) {
            params.max_p =
                (2.0 * ramp_for(needed_at((min_packets + max_packets) / 2.0))).clamp(LEAST_MAX_P, MOST_MAX_P);
        }
        // The queue lengthens the round trip, which lowers the probability needed.
        let settle =
            |queue_packets: f64, _| (queue_packets + params.equilibrium(needed_at(queue_packets)).0) / 2.0;
        Some((Feedback::Red(params), (0..30).fold(min_packets, settle)))
    }

    fn clear_gains(&mut self) {
        *self = Self { max: None, max_p: None, weight: None, gentle: None, ..self.clone() };
    }

    fn timing(&self) -> Timing {
        Timing::UNFILTERED
    }
}

const ADAPTATION_INTERVAL: Duration = Duration::from_millis(500);
const LEAST_MAX_P: f64 = 0.01;
const MOST_MAX_P: f64 = 0.5;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Params {
    min_packets: f64,
    max_packets: f64,
    max_p: f64,
    pub weight: f64,
    gentle: bool,
}

/// Uniform gaps turn a probability p on the ramp into a rate of signals of 2p. This is the inverse.
fn ramp_for(signal_rate: f64) -> f64 {
    signal_rate.min(1.0) / 2.0
}

impl Params {
    /// The probability on the ramp, or `None` beyond its end.
    fn ramp(&self, average: f64) -> Option<Probability> {
        let Self { min_packets, max_packets, max_p, gentle, .. } = *self;
        if average < max_packets {
            Some(Probability::clamped(max_p * (average - min_packets) / (max_packets - min_packets)))
        } else if gentle && average < 2.0 * max_packets {
            Some(Probability::clamped(max_p + (1.0 - max_p) * (average / max_packets - 1.0)))
        } else {
            None
        }
    }

    pub fn end_packets(&self) -> f64 {
        if self.gentle { 2.0 * self.max_packets } else { self.max_packets }
    }

    /// The share of packets signalled at this average.
    pub fn signal_rate(&self, average: f64) -> f64 {
        self.ramp(average).map_or(1.0, |ramp| (2.0 * ramp.get()).min(1.0))
    }

    /// The average that gives this share, or else the ramp's end, and the share's slope there.
    pub fn equilibrium(&self, signal_rate: f64) -> (f64, f64) {
        let (ramp, Self { min_packets, max_packets, max_p, .. }) = (ramp_for(signal_rate), *self);
        let (start, from_p, slope) = match self.gentle && ramp > max_p {
            true => (max_packets, max_p, (1.0 - max_p) / max_packets),
            false => (min_packets, 0.0, max_p / (max_packets - min_packets)),
        };
        ((start + (ramp - from_p) / slope).min(self.end_packets()), 2.0 * slope)
    }

    /// With its slopes raised by `factor`, and another weight.
    pub fn narrowed(self, factor: f64, weight: f64) -> Self {
        Self {
            min_packets: self.min_packets / factor,
            max_packets: self.max_packets / factor,
            weight,
            ..self
        }
    }
}

#[derive(Default)]
struct State {
    average_packets: f64,
    probability: Probability,
    /// Arrivals since the last mark or drop; `None` while there is no congestion.
    count: Option<f64>,
    previous_arrival: Instant,
    /// Only for adaptive RED.
    next_adaptation: Option<Instant>,
}

pub(crate) struct Red {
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

    fn ramp(&self) -> Option<Probability> {
        self.params.ramp(self.state.average_packets)
    }

    /// Up by a little, or down by a tenth, outside the middle fifth of the ramp.
    fn adapt(&mut self, now: Instant) {
        let Params { min_packets, max_packets, max_p, .. } = &mut self.params;
        let place = (self.state.average_packets - *min_packets) / (*max_packets - *min_packets);
        if place > 0.6 && *max_p <= MOST_MAX_P {
            *max_p += (*max_p / 4.0).min(0.01);
        } else if place < 0.4 && *max_p >= LEAST_MAX_P {
            *max_p *= 0.9;
        }
        self.state.next_adaptation = Some(now + ADAPTATION_INTERVAL);
    }
}

impl Aqm for Red {
    #[inline]
    fn on_arrival(&mut self, arrival: &Arrival, rng: &mut Rng) -> Verdict {
        self.update_average(arrival);
        if self.state.next_adaptation.is_some_and(|due| due <= arrival.now) {
            self.adapt(arrival.now);
        }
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

    fn forget(&mut self, share: f64) {
        self.state.average_packets *= share;
        self.state.probability = Probability::clamped(share * self.state.probability.get());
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

    #[inline]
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

//! Exponential RED: Liu, Başar and Srikant (2005).
//!
//! The probability rises exponentially with a virtual queue that drains slower than the link, so
//! the real queue stays nearly empty.

use serde::{Deserialize, Serialize};

use super::context::gain;
use super::{Algorithm, Aqm, Arrival, CLEAR_OF_THE_LEAP, Context, Law, Modelled, OnArrival, Timing, Verdict};
use crate::design::{Feedback, Network};
use crate::units::{QueueLength, Share, Span};
use crate::{DropReason, Instant, Probability, Rng, SettingError};

/// E-RED's settings.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// γ, the share of the link's rate at which the virtual queue drains.
    #[serde(alias = "utilization")]
    pub utilisation: Option<Share>,
    /// ξ, the loop gain.
    pub xi: Option<f64>,
    /// T_m, the longest round trip.
    pub max_rtt: Option<Span>,
    /// The virtual queue at which signalling starts.
    pub min: Option<QueueLength>,
    /// The probability at `min`.
    pub min_p: Option<Share>,
    /// The probability at which the virtual queue is full.
    pub max_p: Option<Share>,
    /// The weight of each arrival in the virtual queue's average; 1 is no averaging.
    pub weight: Option<Share>,
    /// Whether to mark ECN-capable packets instead of dropping them.
    pub ecn: Option<bool>,
    /// The probability above which even ECN-capable packets are dropped.
    pub drop_above: Option<Share>,
}

const SMALLEST_MIN_P: f64 = 1e-15;

impl Algorithm for Config {
    type Discipline = OnArrival<ERed>;

    fn build(&mut self, link: &Context) -> Result<Law<OnArrival<ERed>>, SettingError> {
        let utilisation = self.utilisation.get_or_insert(Share::clamped(0.95)).get();
        SettingError::unless(utilisation > 0.0, "utilisation", "must be above zero")?;
        let xi = gain("xi", &mut self.xi, 0.5)?;
        SettingError::unless(xi >= 1e-6, "xi", "must be at least 1e-6")?;
        // On a slow link, the packets' own transmission is much of the round trip.
        let default_rtt = Span::from_seconds(link.base_rtt_s.max(2.0 / link.capacity_pps));
        let max_rtt_s = self.max_rtt.get_or_insert(default_rtt).seconds();
        SettingError::unless(max_rtt_s > 0.0, "max_rtt", "must be above zero")?;
        let min = *self.min.get_or_insert(if link.is_exact {
            link.default_target()
        } else {
            QueueLength::Packets(link.buffer_packets / 5.0)
        });
        let weight = self.weight.get_or_insert(Share::clamped(1.0)).get();
        SettingError::unless(weight > 0.0, "weight", "must be above zero")?;

        // The paper's range, widened where the expected flows would need more.
        let network = Network::new(link.flows, max_rtt_s, utilisation * link.capacity_pps);
        let needed = network.reno_probability();
        let default_min_p = Share::clamped((needed / 2.0).clamp(SMALLEST_MIN_P, 0.0005));
        let min_p = self.min_p.get_or_insert(default_min_p).get();
        let max_p = self.max_p.get_or_insert(Share::clamped((needed * 2.0).max(0.1))).get();
        SettingError::unless(min_p >= SMALLEST_MIN_P, "min_p", "must be at least 1e-15")?;
        SettingError::unless(min_p < max_p, "max_p", format!("must be above `min_p` ({min_p})"))?;

        let beta_per_s = 2.0 * xi / max_rtt_s;
        let profile = Profile::new(link.packets(min), min_p, max_p, beta_per_s / link.capacity_pps);
        // A virtual queue that one packet fills would refuse every packet.
        let rule = "leaves the virtual queue no room for two packets; raise `min` or lower `xi`";
        SettingError::unless(profile.max_packets >= 2.0, "min", rule)?;
        let ered = ERed { profile, utilisation, weight, state: State::default() };
        Ok(Law::new(OnArrival::new(Box::new(ered))).aiming_at(utilisation))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        Some(self)
    }
}

impl Modelled for Config {
    fn feedback(&self, link: &Context) -> Option<(Feedback, f64)> {
        let params = Params {
            utilisation: self.utilisation?.get(),
            exponent_per_packet: 2.0 * self.xi? / (self.max_rtt?.seconds() * link.capacity_pps),
            min_packets: link.packets(self.min?),
            min_p: self.min_p?.get(),
            max_p: self.max_p?.get(),
            weight: self.weight?.get(),
        };
        Some((Feedback::ERed(params), 0.0))
    }

    fn clear_gains(&mut self) {
        *self = Self { xi: None, max_rtt: None, weight: None, ..self.clone() };
    }

    fn timing(&self) -> Timing {
        Timing::UNFILTERED
    }
}

/// The settings as plain numbers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Params {
    pub utilisation: f64,
    /// β/C.
    pub exponent_per_packet: f64,
    pub min_packets: f64,
    pub min_p: f64,
    pub max_p: f64,
    pub weight: f64,
}

impl Params {
    pub fn profile(&self) -> Profile {
        Profile::new(self.min_packets, self.min_p, self.max_p, self.exponent_per_packet)
    }

    pub fn steeper(self, factor: f64) -> Self {
        Self { exponent_per_packet: factor * self.exponent_per_packet, ..self }
    }

    pub fn averaging(self, weight: f64) -> Self {
        Self { weight, ..self }
    }
}

/// Steps of the table for each factor of e in probability.
const STEPS_PER_E: f64 = 64.0;

/// The probability at each length of virtual queue (eq. 35), tabulated to keep `exp` off the
/// packet path.
#[derive(Clone, Debug)]
pub struct Profile {
    min_packets: f64,
    max_packets: f64,
    exponent_per_packet: f64,
    table: Box<[f64]>,
}

impl Profile {
    /// The profile that starts at `min_p` and grows by `exponent_per_packet`, β/C, up to `max_p`.
    pub fn new(min_packets: f64, min_p: f64, max_p: f64, exponent_per_packet: f64) -> Self {
        let min_p = min_p.max(SMALLEST_MIN_P);
        let exponent_range = (max_p.min(1.0) / min_p).ln();
        let steps = 0..=(exponent_range * STEPS_PER_E) as u32;
        Self {
            min_packets,
            max_packets: min_packets + exponent_range / exponent_per_packet,
            exponent_per_packet,
            table: steps.map(|step| min_p * (f64::from(step) / STEPS_PER_E).exp()).collect(),
        }
    }

    /// th_max, the length from which every packet is signalled.
    pub fn max_packets(&self) -> f64 {
        self.max_packets
    }

    /// The length that gives `probability`; for one off the curve, one that gives less.
    pub(crate) fn length_for(&self, probability: Probability) -> f64 {
        match self.table.first() {
            Some(&min_p) if probability.get() >= min_p => {
                let packets = self.min_packets + (probability.get() / min_p).ln() / self.exponent_per_packet;
                packets.min(self.max_packets + CLEAR_OF_THE_LEAP.ln() / self.exponent_per_packet).max(0.0)
            }
            _ => 0.0,
        }
    }

    /// The probability, to a relative error under 1e-8.
    #[inline]
    pub fn probability(&self, virtual_queue_packets: f64) -> Probability {
        if virtual_queue_packets < self.min_packets {
            return Probability::ZERO;
        }
        let exponent = (virtual_queue_packets - self.min_packets) * self.exponent_per_packet;
        let step = (exponent * STEPS_PER_E) as u32;
        match self.table.get(step as usize) {
            Some(base) if virtual_queue_packets < self.max_packets => {
                let rest = exponent - f64::from(step) / STEPS_PER_E;
                Probability::clamped(base * (1.0 + rest * (1.0 + rest * (0.5 + rest * (1.0 / 6.0)))))
            }
            _ => Probability::ONE,
        }
    }
}

#[derive(Default)]
struct State {
    /// b, just after the latest arrival.
    virtual_packets: f64,
    /// b, just before it.
    drained_packets: f64,
    average_packets: f64,
    previous_arrival: Instant,
    drain_pps: f64,
    probability: Probability,
}

impl State {
    fn virtual_packets_at(&self, now: Instant) -> f64 {
        let elapsed_s = now.nanos_since(self.previous_arrival) as f64 * 1e-9;
        (self.virtual_packets - self.drain_pps * elapsed_s).max(0.0)
    }
}

pub(crate) struct ERed {
    profile: Profile,
    utilisation: f64,
    weight: f64,
    state: State,
}

impl Aqm for ERed {
    #[inline]
    fn on_arrival(&mut self, arrival: &Arrival, rng: &mut Rng) -> Verdict {
        let (state, max_packets) = (&mut self.state, self.profile.max_packets);
        state.drain_pps = self.utilisation * arrival.capacity_pps;
        state.drained_packets = state.virtual_packets_at(arrival.now);
        if self.weight < 1.0 && state.drained_packets == 0.0 {
            // As in RED: decay for the packets that could have drained while b was empty.
            let elapsed_s = arrival.now.nanos_since(state.previous_arrival) as f64 * 1e-9;
            let unused_packets = state.drain_pps * elapsed_s - state.virtual_packets;
            state.average_packets *= (1.0 - self.weight).powi(unused_packets as i32);
        }
        state.previous_arrival = arrival.now;
        // The paper has no cap; without one, overload winds b up for ever.
        state.virtual_packets = (state.drained_packets + arrival.size_packets).min(max_packets);
        state.average_packets =
            (1.0 - self.weight) * state.average_packets + self.weight * state.virtual_packets;
        // An average only approaches the cap, so the queue itself says when it is full.
        state.probability = if state.virtual_packets < max_packets {
            self.profile.probability(state.average_packets)
        } else {
            Probability::ONE
        };
        if state.probability.sample(rng) { Verdict::Congested } else { Verdict::Pass }
    }

    fn on_drop(&mut self, _arrival: &Arrival, reason: DropReason) {
        // Were E-RED's own drops to stay in b, a flood would pin it full and nothing would pass.
        if reason == DropReason::Aqm {
            self.state.virtual_packets = self.state.drained_packets;
        }
    }

    fn forget(&mut self, share: f64) {
        self.state.virtual_packets *= share;
        self.state.average_packets *= share;
        self.state.probability = Probability::clamped(share * self.state.probability.get());
    }

    fn resume(&mut self, link: &Arrival, probability: Probability) {
        let virtual_packets = self.profile.length_for(probability);
        self.state = State {
            virtual_packets,
            drained_packets: virtual_packets,
            average_packets: virtual_packets,
            previous_arrival: link.now,
            drain_pps: self.utilisation * link.capacity_pps,
            probability: Probability::clamped(
                self.profile.probability(virtual_packets).get().min(probability.get()),
            ),
        };
    }

    #[inline]
    fn probability(&self) -> Probability {
        self.state.probability
    }

    fn virtual_queue_packets(&self, now: Instant) -> Option<f64> {
        Some(self.state.virtual_packets_at(now))
    }
}

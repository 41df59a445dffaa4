//! State feedback, with or without a predictor for the delay: Kim (2003).

mod joint;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Algorithm, Context, Controller, Law, Measurement, Modelled, Published, Timing, following};
use crate::design::{Feedback, KimPlant, Network, Placement, StateGains};
use crate::units::{QueueLength, Share, Span};
use crate::{Probability, SettingError};
use joint::JointLaw;
pub use joint::LinkGains;
pub(crate) use joint::MOST_TAPS;
#[doc(hidden)]
pub use joint::check_joint_gains;

const DEFAULT_PERIODS_PER_RTT: f64 = 10.0;
const MOST_PERIODS_PER_RTT: f64 = 50.0;

/// State feedback's settings. Its gains come from the link's `expect`, unless they are joint ones.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The real queue to hold.
    pub target: Option<QueueLength>,
    /// Instead of `target`: the share of the link's rate at which a virtual queue drains.
    #[serde(alias = "utilization")]
    pub utilisation: Option<Share>,
    /// How fast errors are to decay, per round trip.
    pub decay: Option<f64>,
    /// Whether to act on the state predicted a round trip ahead.
    pub predictor: Option<bool>,
    /// PID, rather than PD.
    pub integral: Option<bool>,
    /// In a scenario with several `links`: whether their gains are designed together.
    pub joint: Option<bool>,
    /// Such gains: what each link, this one included, adds to this link's probability.
    pub gains: Option<BTreeMap<String, LinkGains>>,
    /// Time between samples.
    pub period: Option<Span>,
    /// Whether to mark ECN-capable packets instead of dropping them.
    pub ecn: Option<bool>,
    /// The probability above which even ECN-capable packets are dropped.
    pub drop_above: Option<Share>,
}

impl Algorithm for Config {
    type Discipline = Published;

    fn build(&mut self, link: &Context) -> Result<Law<Published>, SettingError> {
        self.check_joint()?;
        if let Some(gains) = &self.gains {
            let (mut sampling, _) = link.sampling(&mut self.target, &mut self.period)?;
            sampling.is_joint = true;
            return Ok(Law::sampled(Box::new(JointLaw::new(gains)), sampling));
        }
        let is_virtual = self.utilisation.is_some();
        SettingError::unless(
            !is_virtual || self.target.is_none(),
            "utilisation",
            "cannot be used with `target`; give one or the other",
        )?;
        SettingError::unless(
            self.utilisation.is_none_or(|share| share.get() > 0.0),
            "utilisation",
            "must be above zero",
        )?;
        let (is_decay_given, decay) = (self.decay.is_some(), *self.decay.get_or_insert(0.6));
        SettingError::unless((0.01..=10.0).contains(&decay), "decay", "must be from 0.01 to 10")?;
        self.predictor.get_or_insert(true);
        self.integral.get_or_insert(!is_virtual);

        let mut target = self.target.unwrap_or_else(|| link.default_target());
        let network = link.network(if is_virtual { 0.0 } else { link.packets(target) });
        self.period
            .get_or_insert(Span::from_seconds((network.rtt_s / DEFAULT_PERIODS_PER_RTT).clamp(1e-4, 10.0)));
        let (mut sampling, _) = link.sampling(&mut Some(target), &mut self.period)?;
        let periods = network.rtt_s / sampling.period.as_secs_f64();
        let rule = format!("must be at least 1/{MOST_PERIODS_PER_RTT} of the round trip");
        SettingError::unless(periods < MOST_PERIODS_PER_RTT + 0.5 || network.rtt_s > 100.0, "period", rule)?;
        if is_virtual {
            target = QueueLength::Packets(0.0);
        } else {
            self.target = Some(target);
        }
        sampling.target = target;

        // With small windows the plant is quicker than the default, and slowing it takes a gain of the wrong sign.
        for tenths in (7..=30).filter(|_| !is_decay_given) {
            if self.law(&network).gains.queue > 0.0 {
                break;
            }
            self.decay = Some(f64::from(tenths) / 10.0);
        }
        let config = self.clone();
        let law = config.law(&network);
        let redesign = move |law: &mut StateFeedback, network: &Network| {
            let StateFeedback { gains, offset, virtual_target_packets, .. } = config.law(network);
            law.history.resize(gains.taps.len(), law.history.back().copied().unwrap_or_default());
            law.gains = gains;
            law.offset = offset;
            law.virtual_target_packets = virtual_target_packets;
        };
        let aim = self.utilisation.map_or(1.0, Share::get);
        Ok(Law::sampled(following(law, link, redesign), sampling).aiming_at(aim))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        Some(self)
    }
}

impl Modelled for Config {
    fn feedback(&self, link: &Context) -> Option<(Feedback, f64)> {
        // Joint gains mean nothing without the other links.
        if self.gains.is_some() {
            return None;
        }
        let queue_packets = self.target.map_or(0.0, |target| link.packets(target));
        let law = self.law(&link.network(queue_packets));
        Some((Feedback::State(law.gains, law.utilisation, self.period?.seconds()), queue_packets))
    }

    fn clear_gains(&mut self) {
        *self = Self { decay: None, predictor: None, period: None, gains: None, ..self.clone() };
    }

    fn timing(&self) -> Timing {
        // It is designed as a sampled law.
        Timing::Sampled
    }
}

impl Config {
    fn law(&self, network: &Network) -> StateFeedback {
        let (utilisation, integral) = (self.utilisation.map(Share::get), self.integral == Some(true));
        let felt =
            Network::new(network.flows, network.rtt_s, utilisation.unwrap_or(1.0) * network.capacity_pps);
        let plant =
            if utilisation.is_some() { KimPlant::with_virtual_queue(&felt) } else { KimPlant::new(&felt) };
        let periods = (network.rtt_s / self.period.unwrap_or_default().seconds())
            .round()
            .clamp(1.0, MOST_PERIODS_PER_RTT) as usize;
        let gains = plant.place(Placement {
            decay: self.decay.unwrap_or_default(),
            periods,
            predictor: self.predictor == Some(true),
            integral,
        });
        // With no integrator of any kind, the equilibrium must be supplied.
        let offset = if integral || utilisation.is_some() {
            0.0
        } else {
            plant.probability * (1.0 - gains.taps.iter().sum::<f64>())
        };
        // An integral needs errors of both signs, so the virtual queue stands at a quarter of the path.
        let virtual_target_packets = if integral { felt.capacity_pps * felt.rtt_s / 4.0 } else { 0.0 };
        StateFeedback { utilisation, offset, virtual_target_packets, ..StateFeedback::new(gains) }
    }
}

/// The law.
#[derive(Clone, Debug)]
pub struct StateFeedback {
    gains: StateGains,
    utilisation: Option<f64>,
    offset: f64,
    virtual_target_packets: f64,
    virtual_packets: f64,
    /// The integral's share of the output, which a new design then leaves as it is.
    integral: f64,
    /// Past outputs, newest first.
    history: VecDeque<f64>,
}

impl StateFeedback {
    /// A controller at rest, on the real queue.
    pub fn new(gains: StateGains) -> Self {
        let history = vec![0.0; gains.taps.len()].into();
        Self {
            gains,
            utilisation: None,
            offset: 0.0,
            virtual_target_packets: 0.0,
            virtual_packets: 0.0,
            integral: 0.0,
            history,
        }
    }

    fn error_packets(&self, seen: &Measurement) -> f64 {
        if self.utilisation.is_some() {
            self.virtual_packets - self.virtual_target_packets
        } else {
            seen.error_packets()
        }
    }

    fn output(&self, seen: &Measurement, excess_pps: f64) -> f64 {
        let remembered: f64 = self.gains.taps.iter().zip(&self.history).map(|(tap, past)| tap * past).sum();
        self.offset
            + self.integral
            + self.gains.queue * self.error_packets(seen)
            + self.gains.rate * excess_pps
            + remembered
    }
}

impl Controller for StateFeedback {
    fn sample(&mut self, seen: &Measurement, elapsed: Duration) -> Probability {
        let excess_pps = seen.admitted_pps - self.utilisation.unwrap_or(1.0) * seen.capacity_pps;
        let is_saturated = self.output(seen, 0.0) > 1.0;
        if self.utilisation.is_some() && !(is_saturated && excess_pps > 0.0) {
            self.virtual_packets = (self.virtual_packets + elapsed.as_secs_f64() * excess_pps).max(0.0);
        }
        let (wanted, error_packets) = (self.output(seen, excess_pps), self.error_packets(seen));
        if !(wanted < 0.0 && error_packets < 0.0 || wanted > 1.0 && error_packets > 0.0) {
            self.integral += self.gains.integral * elapsed.as_secs_f64() * error_packets;
        }
        let probability = Probability::clamped(wanted);
        if self.history.pop_back().is_some() {
            self.history.push_front(probability.get());
        }
        probability
    }

    fn forget(&mut self, share: f64) {
        self.integral *= share;
        self.virtual_packets *= share;
        self.history.iter_mut().for_each(|past| *past *= share);
    }

    fn resume(&mut self, seen: &Measurement, probability: Probability) -> Probability {
        self.history.iter_mut().for_each(|past| *past = probability.get());
        self.virtual_packets = self.virtual_target_packets;
        let missing = probability.get() - self.output(seen, 0.0);
        if self.gains.integral != 0.0 {
            self.integral += missing;
        } else if self.utilisation.is_some() && self.gains.queue > 0.0 {
            self.virtual_packets = (missing / self.gains.queue).max(0.0);
        }
        Probability::clamped(self.output(seen, 0.0))
    }

    fn virtual_queue_packets(&self) -> Option<f64> {
        self.utilisation.map(|_| self.virtual_packets)
    }
}

//! PIE: RFC 8033, with timestamps, ECN (section 5.1), derandomisation (5.4) and the cap on steps (5.5).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::context::{gain, time};
use super::{Algorithm, Context, Law, Modelled};
use crate::queue::{Backlog, Decision, Discipline, Handover, Hooks};
use crate::units::{Share, Span};
use crate::{Instant, Probability, SettingError};

/// Section 4.2: below each probability, the step is divided by so much.
const AUTO_TUNING: [(f64, f64); 6] =
    [(1e-6, 2048.0), (1e-5, 512.0), (1e-4, 128.0), (1e-3, 32.0), (0.01, 8.0), (0.1, 2.0)];
/// Section 5.5.
const LARGEST_STEP: f64 = 0.02;
/// Section 4.2: what each update keeps of the probability while the queue is empty.
const IDLE_DECAY: f64 = 0.98;
/// Section 4.1: below this, a short queue is left alone.
const LIGHT_PROBABILITY: f64 = 0.2;
/// Section 5.4: the accumulated probability from which a signal may come, and from which it must.
const SIGNAL_POSSIBLE: f64 = 0.85;
const SIGNAL_CERTAIN: f64 = 8.5;

/// PIE's settings.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// QDELAY_REF, the queueing delay to hold.
    #[serde(alias = "qdelay_ref")]
    pub target: Option<Span>,
    /// Time between updates.
    #[serde(alias = "tupdate", alias = "period")]
    pub t_update: Option<Span>,
    /// Each update's step for a second of error.
    pub alpha: Option<f64>,
    /// Its step for a second of change.
    pub beta: Option<f64>,
    /// How long a burst on a quiet link goes unsignalled.
    pub max_burst: Option<Span>,
    /// Whether to mark ECN-capable packets instead of dropping them.
    pub ecn: Option<bool>,
    /// The probability above which even ECN-capable packets are dropped.
    #[serde(alias = "mark_ecnth")]
    pub drop_above: Option<Share>,
}

impl Algorithm for Config {
    type Discipline = Pie;

    fn build(&mut self, link: &Context) -> Result<Law<Pie>, SettingError> {
        self.drop_above.get_or_insert(Share::clamped(0.1));
        let max_burst = time("max_burst", &mut self.max_burst, 0.15, 0.0)?.duration();
        let period = time("t_update", &mut self.t_update, 0.015, 1e-4)?;
        // Section 4.2: with half the period, α halves, and β gains a quarter of the old α.
        let alpha = 0.125 * (period.seconds() / 0.015);
        Ok(Law::new(Pie {
            target_s: time("target", &mut self.target, 0.015, 1e-6)?.seconds(),
            period: period.duration(),
            alpha: gain("alpha", &mut self.alpha, alpha)?,
            beta: gain("beta", &mut self.beta, (1.25 + (0.125 - alpha) / 2.0).max(0.0))?,
            max_burst,
            packet_bytes: link.packet_bytes as u64,
            burst_allowance: max_burst,
            ..Pie::default()
        }))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        None
    }
}

#[derive(Default)]
pub(crate) struct Pie {
    target_s: f64,
    period: Duration,
    alpha: f64,
    beta: f64,
    max_burst: Duration,
    packet_bytes: u64,
    probability: Probability,
    /// The wait of the latest packet to leave, or zero if it left the queue empty.
    delay_s: f64,
    old_delay_s: f64,
    burst_allowance: Duration,
    /// The sum of the probability over the arrivals since the last signal.
    accumulated: f64,
}

impl Discipline for Pie {
    fn period(&self) -> Option<Duration> {
        Some(self.period)
    }

    fn update(&mut self, _now: Instant, _queues: &[Backlog], _bytes_per_s: f64) {
        let before = self.probability.get();
        let step =
            self.alpha * (self.delay_s - self.target_s) + self.beta * (self.delay_s - self.old_delay_s);
        let step = match AUTO_TUNING.iter().find(|(below, _)| before < *below) {
            Some((_, divisor)) => step / divisor,
            None => step.min(LARGEST_STEP),
        };
        let decay = if self.delay_s == 0.0 && self.old_delay_s == 0.0 { IDLE_DECAY } else { 1.0 };
        self.probability = Probability::clamped((before + step) * decay);
        self.old_delay_s = self.delay_s;
        self.burst_allowance = self.burst_allowance.saturating_sub(self.period);
    }

    #[inline(always)]
    fn on_arrival(&mut self, arrival: &mut Decision) {
        arrival.packet.note_probability(self.probability);
        let (probability, was_short) = (self.probability.get(), self.old_delay_s < self.target_s / 2.0);
        if probability == 0.0 {
            self.accumulated = 0.0;
            // Section 4.4.
            if was_short && self.delay_s < self.target_s / 2.0 {
                self.burst_allowance = self.max_burst;
            }
        }
        // Section 4.1: these keep the link busy.
        if !self.burst_allowance.is_zero()
            || (was_short && probability < LIGHT_PROBABILITY)
            || arrival.backlog_bytes <= 2 * self.packet_bytes
        {
            return;
        }
        self.accumulated += probability;
        if self.accumulated >= SIGNAL_CERTAIN
            || (self.accumulated >= SIGNAL_POSSIBLE && self.probability.sample(arrival.rng))
        {
            self.accumulated = 0.0;
            arrival.signal(self.probability);
        }
    }

    #[inline(always)]
    fn on_departure(&mut self, head: &mut Decision, _queues: &[Backlog]) {
        self.delay_s = if head.backlog_bytes == 0 { 0.0 } else { head.waited_ns as f64 * 1e-9 };
    }

    fn forget(&mut self, share: f64) {
        self.probability = Probability::clamped(share * self.probability.get());
    }

    fn probability(&self, _now: Instant) -> Probability {
        self.probability
    }
}

impl Hooks for Pie {
    fn resume(&mut self, handover: &Handover) {
        self.delay_s = handover.queues[0].delay_s(handover.now);
        self.old_delay_s = self.delay_s;
        self.probability = handover.probability;
        self.burst_allowance = Duration::ZERO;
    }
}

//! Keeps a law from starving its link. None of the papers or RFCs has this.
//!
//! A law learns its probability from congestion that may since have ended. So in an outage it stands still, and
//! while it goes on signalling to an idle link it is made to forget.

use crate::{Instant, Probability};

const PERIOD_NS: u64 = 20_000_000;
const PERIOD_S: f64 = PERIOD_NS as f64 / 1e9;
/// So many periods of idleness leave nothing of any law's memory, and the rest are skipped.
const MOST_LOOKS_AT_ONCE: u64 = 1000;
/// The law's own dips leave up to this share of the link idle. One that signals to every packet has no such excuse.
const TOLERATED_IDLE_SHARE: f64 = 0.15;
/// Up to this share, the link counts as full, and no law is blamed.
const FULL_IDLE_SHARE: f64 = 0.05;
/// How much idle time beyond that must add up before the guard acts.
const PATIENCE_S: f64 = 0.5;
/// And how many needless signals. The sawtooth of a few flows idles a link too, but with hardly any.
const LEAST_NEEDLESS_SIGNALS: f64 = 16.0;
/// On a wholly idle link, the law's memory then fades at this rate.
const FORGETTING_PER_S: f64 = 8.0;

/// What the wire has done since the link was made, in bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    pub carried_bytes: f64,
    pub capacity_bytes: f64,
}

/// What the guard has done since the link was made.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Relief {
    /// The time in which it acted.
    pub seconds: f64,
    /// The law's memory has been divided by e so many times.
    pub nepers: f64,
}

pub(super) struct Guard {
    /// The share of the link that the law means to fill. `None` switches the guard off.
    aim: Option<f64>,
    next_look: Instant,
    usage: Usage,
    /// Time that the link has stood idle, beyond the tolerance. A busy link pays it off.
    idle_s: f64,
    /// The signals that the law would have given to the packets that were missing in that time.
    needless_signals: f64,
    pub relief: Relief,
}

impl Guard {
    pub fn new(aim: Option<f64>) -> Self {
        let mut guard = Self {
            aim,
            next_look: Instant::ZERO,
            usage: Usage::default(),
            idle_s: 0.0,
            needless_signals: 0.0,
            relief: Relief::default(),
        };
        guard.restart(aim, Instant::ZERO, Usage::default());
        guard
    }

    /// Goes on with the settings of `successor`.
    pub fn adopt(&mut self, successor: &Self, now: Instant, usage: Usage) {
        self.restart(successor.aim, now, usage);
    }

    fn restart(&mut self, aim: Option<f64>, now: Instant, usage: Usage) {
        self.aim = aim;
        self.next_look = now.plus_nanos(if aim.is_some() { PERIOD_NS } else { u64::MAX });
        self.usage = usage;
    }

    /// Whether the law stands still while the link has this rate.
    #[inline]
    pub fn holds_at(&self, bytes_per_s: Option<f64>) -> bool {
        bytes_per_s == Some(0.0) && self.aim.is_some()
    }

    #[inline(always)]
    pub fn is_due(&self, now: Instant) -> bool {
        self.next_look <= now
    }

    /// The time of the next look, if that was due by `now`.
    pub fn take_look(&mut self, now: Instant) -> Option<Instant> {
        if !self.is_due(now) {
            return None;
        }
        let skipped = (now.nanos_since(self.next_look) / PERIOD_NS).saturating_sub(MOST_LOOKS_AT_ONCE);
        let at = self.next_look.plus_nanos(skipped * PERIOD_NS);
        self.next_look = at.plus_nanos(PERIOD_NS);
        (self.next_look > at).then_some(at)
    }

    /// Ends a period. Gives the share of its memory that the law may keep, unless it may keep all.
    pub fn look(&mut self, usage: Usage, probability: Probability, packets_per_byte: f64) -> Option<f64> {
        let before = std::mem::replace(&mut self.usage, usage);
        let wanted_bytes = self.aim? * (usage.capacity_bytes - before.capacity_bytes);
        if wanted_bytes <= 0.0 {
            return None;
        }
        let missing_bytes = wanted_bytes - (usage.carried_bytes - before.carried_bytes);
        let idle_share = missing_bytes / wanted_bytes;
        let blame = if idle_share > FULL_IDLE_SHARE { probability.get() } else { 0.0 };
        let tolerated_share = TOLERATED_IDLE_SHARE * (1.0 - blame);
        self.idle_s = (self.idle_s + PERIOD_S * (idle_share - tolerated_share)).clamp(0.0, PATIENCE_S);
        self.needless_signals += probability.get() * missing_bytes * packets_per_byte;
        if self.idle_s == 0.0 {
            self.needless_signals = 0.0;
        }
        let is_starved = self.idle_s >= PATIENCE_S && self.needless_signals >= LEAST_NEEDLESS_SIGNALS;
        if !is_starved || probability == Probability::ZERO {
            return None;
        }
        let nepers = FORGETTING_PER_S * idle_share * PERIOD_S;
        self.relief.seconds += PERIOD_S;
        self.relief.nepers += nepers;
        Some((-nepers).exp())
    }
}

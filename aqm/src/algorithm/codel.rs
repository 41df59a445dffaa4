//! CoDel: RFC 8289.

use serde::{Deserialize, Serialize};

use super::context::time;
use super::{Algorithm, Context, Law, Modelled};
use crate::queue::{Action, Backlog, Decision, Discipline, Hooks};
use crate::units::{Share, Span};
use crate::{Instant, Probability, SettingError};

/// Section 5.5: a dropping state that ended within so many intervals is resumed.
const RECENT_INTERVALS: u64 = 16;

/// CoDel's settings.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The standing delay that is tolerated.
    pub target: Option<Span>,
    /// How long the delay may stay above that: about the longest round trip.
    pub interval: Option<Span>,
    /// Whether to mark ECN-capable packets instead of dropping them.
    pub ecn: Option<bool>,
    /// The share of packets signalled above which even ECN-capable ones are dropped.
    pub drop_above: Option<Share>,
}

impl Algorithm for Config {
    type Discipline = CoDel;

    fn build(&mut self, link: &Context) -> Result<Law<CoDel>, SettingError> {
        let rule = Rule::new(&mut self.target, &mut self.interval, link)?;
        Ok(Law::unguarded(CoDel { rule, state: State::default() }))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        None
    }
}

pub(crate) struct CoDel {
    rule: Rule,
    state: State,
}

impl Discipline for CoDel {
    #[inline(always)]
    fn on_departure(&mut self, head: &mut Decision, _queues: &[Backlog]) {
        self.rule.judge(&mut self.state, head);
    }

    fn probability(&self, now: Instant) -> Probability {
        self.rule.recent.share(now)
    }
}

impl Hooks for CoDel {
    fn inherit(&mut self, earlier: &Self) {
        self.state = earlier.state;
        self.rule.recent = earlier.rule.recent;
    }
}

/// One queue's variables, as in section 5.2.
#[derive(Clone, Copy, Default)]
pub(super) struct State {
    first_above_time: Option<Instant>,
    drop_next: Instant,
    count: u32,
    last_count: u32,
    dropping: bool,
    previous: Previous,
}

/// What became of the last packet. The RFC's dequeue loop is unrolled here to one packet a call.
#[derive(Clone, Copy, Default, PartialEq)]
enum Previous {
    #[default]
    Sent,
    /// Its drop began the dropping state, so the next is sent whatever its delay.
    DroppedFirst,
    /// The next drop has yet to be scheduled.
    Dropped,
}

impl State {
    #[inline]
    pub fn note_empty(&mut self) {
        self.first_above_time = None;
        self.dropping = false;
        self.previous = Previous::Sent;
    }
}

/// Packets signalled and judged, each forgotten over about a second.
#[derive(Clone, Copy)]
pub(super) struct RecentSignals {
    signalled: f64,
    judged: f64,
    latest: Instant,
}

impl RecentSignals {
    /// CoDel draws no random numbers, so this stands for its probability.
    #[inline]
    pub fn share(&self, now: Instant) -> Probability {
        Probability::clamped(self.kept(now) * self.signalled / self.judged)
    }

    #[inline]
    fn kept(&self, now: Instant) -> f64 {
        // A signed number converts in one instruction.
        let age_ns = now.nanos_since(self.latest).cast_signed();
        (1.0 - age_ns as f64 * 1e-9).max(0.0)
    }

    #[inline]
    fn add(&mut self, now: Instant, is_signalled: bool) {
        // Taking over a running link must not lose the head start.
        let kept = if self.latest == Instant::ZERO { 1.0 } else { self.kept(now) };
        self.signalled = kept * self.signalled + f64::from(u8::from(is_signalled));
        self.judged = kept * self.judged + 1.0;
        self.latest = now;
    }
}

/// What all the queues of a link share.
pub(super) struct Rule {
    target_ns: u64,
    interval_ns: u64,
    packet_bytes: u64,
    pub recent: RecentSignals,
}

impl Rule {
    pub fn new(
        target: &mut Option<Span>,
        interval: &mut Option<Span>,
        link: &Context,
    ) -> Result<Self, SettingError> {
        Ok(Self {
            target_ns: time("target", target, 0.005, 1e-6)?.nanos(),
            interval_ns: time("interval", interval, 0.1, 1e-6)?.nanos(),
            packet_bytes: link.packet_bytes as u64,
            // As if a second's packets had passed, so that the first signal is not a large share.
            recent: RecentSignals { signalled: 0.0, judged: link.capacity_pps, latest: Instant::ZERO },
        })
    }

    #[inline(always)]
    pub fn judge(&mut self, state: &mut State, head: &mut Decision) {
        let share = self.recent.share(head.now);
        head.packet.note_probability(share);
        self.decide(state, head, share);
        self.recent.add(head.now, head.action != Action::Pass);
    }

    /// Section 5.5.
    #[inline(always)]
    fn decide(&self, state: &mut State, head: &mut Decision, share: Probability) {
        let now = head.now;
        let is_ok_to_drop = self.is_ok_to_drop(state, head);
        let previous = std::mem::take(&mut state.previous);
        if previous == Previous::DroppedFirst {
            return;
        }
        if !is_ok_to_drop {
            state.dropping = false;
        } else if state.dropping {
            if previous == Previous::Dropped {
                state.drop_next = self.control_law(state.drop_next, state.count);
            }
            if now >= state.drop_next {
                state.count = state.count.saturating_add(1);
                head.signal(share);
                match head.action {
                    Action::Drop => state.previous = Previous::Dropped,
                    _ => state.drop_next = self.control_law(state.drop_next, state.count),
                }
            }
        } else {
            head.signal(share);
            // If the queue was under control only lately, start from the rate that did it.
            let delta = state.count - state.last_count;
            let is_recent = now.nanos_since(state.drop_next) < RECENT_INTERVALS * self.interval_ns;
            state.count = if delta > 1 && is_recent { delta } else { 1 };
            state.last_count = state.count;
            state.dropping = true;
            state.drop_next = self.control_law(now, state.count);
            state.previous =
                if head.action == Action::Drop { Previous::DroppedFirst } else { Previous::Sent };
        }
    }

    /// Section 5.6. With several queues, it is the whole buffer that must hold more than one packet (4.4).
    #[inline]
    fn is_ok_to_drop(&self, state: &mut State, head: &Decision) -> bool {
        if head.waited_ns < self.target_ns || head.backlog_bytes <= self.packet_bytes {
            state.first_above_time = None;
            return false;
        }
        head.now >= *state.first_above_time.get_or_insert(head.now.plus_nanos(self.interval_ns))
    }

    fn control_law(&self, from: Instant, count: u32) -> Instant {
        from.plus_nanos((self.interval_ns as f64 / f64::from(count).sqrt()) as u64)
    }
}

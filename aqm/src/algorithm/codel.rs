//! CoDel: RFC 8289.

use std::any::Any;

use serde::{Deserialize, Serialize};

use super::context::time;
use super::{Context, Discipline, Fate, Judged, Law};
use crate::queue::Lane;
use crate::units::{Share, Span};
use crate::{Instant, Probability, SettingError};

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

impl Config {
    pub(super) fn build(&mut self, link: &Context) -> Result<Law, SettingError> {
        let rule = Rule::new(&mut self.target, &mut self.interval, link)?;
        Ok(Law::Managed(Box::new(CoDel { rule, state: State::default() })))
    }
}

struct CoDel {
    rule: Rule,
    state: State,
}

impl Discipline for CoDel {
    fn inherit(&mut self, earlier: &dyn Any) {
        if let Some(earlier) = earlier.downcast_ref::<Self>() {
            (self.state, self.rule.recent) = (earlier.state, earlier.rule.recent);
        }
    }

    fn on_departure(&mut self, head: &mut Judged, _lanes: &[Lane]) {
        self.rule.judge(&mut self.state, head);
    }

    fn probability(&self, now: Instant) -> Probability {
        self.rule.signal_share(now)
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
    pub fn note_empty(&mut self) {
        (self.first_above_time, self.dropping, self.previous) = (None, false, Previous::Sent);
    }
}

/// What all the queues of a link share.
pub(super) struct Rule {
    target_ns: u64,
    interval_ns: u64,
    packet_bytes: u64,
    /// Packets signalled and judged, each forgotten over about a second, and when the last one was.
    pub recent: (f64, f64, Instant),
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
            recent: (0.0, link.capacity_pps, Instant::ZERO),
        })
    }

    /// CoDel draws no lots, so this stands for its probability.
    pub fn signal_share(&self, now: Instant) -> Probability {
        let (signalled, judged, _) = self.recent;
        Probability::clamped(self.kept(now) * signalled / judged)
    }

    fn kept(&self, now: Instant) -> f64 {
        (1.0 - now.nanos_since(self.recent.2) as f64 * 1e-9).max(0.0)
    }

    pub fn judge(&mut self, state: &mut State, head: &mut Judged) {
        let share = self.signal_share(head.now);
        head.packet.note_probability(share);
        self.decide(state, head, share);
        let (kept, (signalled, judged, at)) = (self.kept(head.now), self.recent);
        // Taking over a running link must not lose the head start.
        let kept = if at == Instant::ZERO { 1.0 } else { kept };
        self.recent = (
            kept * signalled + f64::from(u8::from(head.fate != Fate::Passed)),
            kept * judged + 1.0,
            head.now,
        );
    }

    /// Section 5.5.
    fn decide(&self, state: &mut State, head: &mut Judged, share: Probability) {
        let (now, is_ok_to_drop) = (head.now, self.is_ok_to_drop(state, head));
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
                match head.fate {
                    Fate::Dropped => state.previous = Previous::Dropped,
                    _ => state.drop_next = self.control_law(state.drop_next, state.count),
                }
            }
        } else {
            head.signal(share);
            // If the queue was under control only lately, start from the rate that did it.
            let delta = state.count - state.last_count;
            let is_recent = now.nanos_since(state.drop_next) < 16 * self.interval_ns;
            state.count = if delta > 1 && is_recent { delta } else { 1 };
            (state.dropping, state.last_count, state.drop_next) =
                (true, state.count, self.control_law(now, state.count));
            state.previous = if head.fate == Fate::Dropped { Previous::DroppedFirst } else { Previous::Sent };
        }
    }

    /// Section 5.6. With several queues, it is the whole buffer that must hold more than one packet (4.4).
    fn is_ok_to_drop(&self, state: &mut State, head: &Judged) -> bool {
        if head.waited_ns < self.target_ns || head.queue_bytes <= self.packet_bytes {
            state.first_above_time = None;
            return false;
        }
        head.now >= *state.first_above_time.get_or_insert(head.now.plus_nanos(self.interval_ns))
    }

    fn control_law(&self, from: Instant, count: u32) -> Instant {
        from.plus_nanos((self.interval_ns as f64 / f64::from(count).sqrt()) as u64)
    }
}

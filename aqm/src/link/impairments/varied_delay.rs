//! A delay that differs between packets, by delay rules or by jitter.

use std::any::Any;

use super::stage::{Impairment, Transit};
use crate::rules::{DelayRule, RuleTable};
use crate::units::Span;
use crate::{DropReason, Instant, LinkConfig, Rng};

/// The traffic of one delay rule, or of none. Order is kept within a class, not between classes.
struct Class {
    delay_ns: u64,
    latest_due: Instant,
}

pub(super) struct VariedDelay {
    rules: RuleTable,
    /// The rules without their delays.
    conditions: Vec<DelayRule>,
    /// One for each rule, then one for everything else.
    classes: Vec<Class>,
    jitter_ns: u64,
    may_reorder: bool,
    rng: Rng,
}

impl VariedDelay {
    /// `None` when every packet has the same delay.
    pub fn new(config: &LinkConfig, rng: Rng) -> Option<Self> {
        let jitter_ns = config.jitter.unwrap_or_default().nanos();
        let rules = config.delay_rules.as_deref().unwrap_or_default();
        if rules.is_empty() && jitter_ns == 0 {
            return None;
        }
        let delays = rules.iter().map(|rule| rule.delay).chain([config.delay.unwrap_or_default()]);
        Some(Self {
            rules: RuleTable::new(rules),
            conditions: rules
                .iter()
                .map(|rule| DelayRule { delay: Span::default(), ..rule.clone() })
                .collect(),
            classes: delays
                .map(|delay| Class { delay_ns: delay.nanos(), latest_due: Instant::ZERO })
                .collect(),
            jitter_ns,
            may_reorder: config.reorder.unwrap_or(false),
            rng,
        })
    }
}

impl Impairment for VariedDelay {
    fn apply(&mut self, transit: &mut Transit) -> Result<(), DropReason> {
        let unmatched = self.classes.len() - 1;
        let matched = transit.packet.flow().and_then(|flow| self.rules.first_match(&flow));
        let class = &mut self.classes[matched.unwrap_or(unmatched)];
        let jitter_ns = self.jitter_ns.min(class.delay_ns);
        let drawn_ns = (2.0 * jitter_ns as f64 * self.rng.next_unit()) as u64;
        let due = transit.sent_at.plus_nanos(class.delay_ns - jitter_ns + drawn_ns);
        class.latest_due = class.latest_due.max(due);
        transit.due = if self.may_reorder { due } else { class.latest_due };
        Ok(())
    }

    fn reorders(&self) -> bool {
        true
    }

    /// Keeps each class behind its packets in flight. Under other rules, those could be any of them.
    fn follow(&mut self, earlier: &[Box<dyn Impairment>], last_due: Instant) {
        let earlier = earlier.iter().find_map(|stage| (&**stage as &dyn Any).downcast_ref::<Self>());
        let same_classes = earlier.filter(|earlier| earlier.conditions == self.conditions);
        for (index, class) in self.classes.iter_mut().enumerate() {
            class.latest_due = same_classes.map_or(last_due, |earlier| earlier.classes[index].latest_due);
        }
    }
}

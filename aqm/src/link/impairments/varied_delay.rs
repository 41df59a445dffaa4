//! A delay that differs between packets: by rule, over time, or by jitter.

use std::any::Any;

use super::stage::{Impairment, Transit};
use super::{Jitter, Reorder};
use crate::config::Treatment;
use crate::link::Timeline;
use crate::units::Span;
use crate::{DropReason, Instant, Rng};

/// The traffic of one rule, or of none. Order is kept within a class, not between classes.
struct Class {
    delay: Timeline<Span>,
    jitter: Jitter,
    may_reorder: bool,
    latest_due: Instant,
}

pub(super) struct VariedDelay {
    classes: Vec<Class>,
    rng: Rng,
}

impl VariedDelay {
    /// `None` when every packet has the link's `delay`.
    pub fn new(classes: &[Treatment], rng: Rng) -> Option<Self> {
        let is_plain = |class: &Treatment| {
            !class.has_timed_delay && class.jitter.is_none_or(|jitter| jitter.most_added().nanos() == 0)
        };
        if matches!(classes, [only] if is_plain(only)) {
            return None;
        }
        let class = |class: &Treatment| Class {
            delay: class.delay.clone(),
            jitter: class.jitter.unwrap_or(Jitter::Uniform(Span::default())),
            may_reorder: class.reorder == Some(Reorder::ByJitter(true)),
            latest_due: Instant::ZERO,
        };
        Some(Self { classes: classes.iter().map(class).collect(), rng })
    }
}

impl Impairment for VariedDelay {
    fn apply(&mut self, transit: &mut Transit) -> Result<(), DropReason> {
        let class = &mut self.classes[transit.class];
        let mean_ns = class.delay.at(transit.elapsed_ns.unwrap_or(0)).nanos();
        let due = transit.sent_at.plus_nanos(class.jitter.draw_delay_ns(mean_ns, &mut self.rng));
        class.latest_due = class.latest_due.max(due);
        transit.fate.due = if class.may_reorder { due } else { class.latest_due };
        Ok(())
    }

    fn reorders(&self) -> bool {
        true
    }

    /// Keeps each class behind its packets in flight. Under other rules, those could be any of them.
    fn follow(&mut self, earlier: &[Box<dyn Impairment>], last_due: Instant) {
        let earlier = earlier.iter().find_map(|stage| (&**stage as &dyn Any).downcast_ref::<Self>());
        for (index, class) in self.classes.iter_mut().enumerate() {
            class.latest_due = earlier.map_or(last_due, |earlier| earlier.classes[index].latest_due);
        }
    }
}

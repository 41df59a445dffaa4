//! Propagation: packets that have left the queue and have yet to reach the far end.

use std::cmp::Ordering;
use std::collections::{BinaryHeap, VecDeque};
use std::mem::swap;

use crate::link::Stay;
use crate::queue::{push_back, take_larger_ring};
use crate::rules::{DelayRule, RuleTable};
use crate::units::Span;
use crate::{Departure, Instant, LinkConfig, Packet, Rng};

/// The traffic of one delay rule, or of none. Order is kept within a class, not between classes.
struct Class {
    delay_ns: u64,
    latest_due: Instant,
}

/// Gives each packet its delay.
struct Paths {
    rules: RuleTable,
    /// The rules without their delays.
    conditions: Vec<DelayRule>,
    /// One for each rule, then one for everything else.
    classes: Vec<Class>,
    jitter_ns: u64,
    may_reorder: bool,
    rng: Rng,
}

impl Paths {
    /// Keeps each class behind its packets in flight. Under other rules, those could be any of them.
    fn follow(&mut self, earlier: Option<&Self>, last_due: Instant) {
        let same_classes = earlier.filter(|earlier| earlier.conditions == self.conditions);
        for (index, class) in self.classes.iter_mut().enumerate() {
            class.latest_due = same_classes.map_or(last_due, |earlier| earlier.classes[index].latest_due);
        }
    }

    fn due(&mut self, packet: &impl Packet, sent_at: Instant) -> Instant {
        let unmatched = self.classes.len() - 1;
        let matched = packet.flow().and_then(|flow| self.rules.first_match(&flow));
        let class = &mut self.classes[matched.unwrap_or(unmatched)];
        let jitter_ns = self.jitter_ns.min(class.delay_ns);
        let drawn_ns = (2.0 * jitter_ns as f64 * self.rng.next_unit()) as u64;
        let due = sent_at.plus_nanos(class.delay_ns - jitter_ns + drawn_ns);
        class.latest_due = class.latest_due.max(due);
        if self.may_reorder { due } else { class.latest_due }
    }
}

/// A packet that is due before one that entered earlier.
struct Overtaking<P> {
    number: u64,
    departure: Departure<P>,
}

pub(crate) struct DelayLine<P> {
    delay_ns: u64,
    /// `None` when every packet has the same delay.
    paths: Option<Paths>,
    in_order: VecDeque<Departure<P>>,
    overtaking: BinaryHeap<Overtaking<P>>,
    overtaken: u64,
    /// When the last packet that entered under earlier settings is due.
    inherited_due: Instant,
}

impl<P: Packet> DelayLine<P> {
    pub fn new(config: &LinkConfig, rng: Rng) -> Self {
        let (delay, jitter) = (config.delay.unwrap_or_default(), config.jitter.unwrap_or_default());
        let rules = config.delay_rules.as_deref().unwrap_or_default();
        let delays = rules.iter().map(|rule| rule.delay).chain([delay]);
        let paths = (!rules.is_empty() || jitter.nanos() > 0).then(|| Paths {
            rules: RuleTable::new(rules),
            conditions: rules
                .iter()
                .map(|rule| DelayRule { delay: Span::default(), ..rule.clone() })
                .collect(),
            classes: delays
                .map(|delay| Class { delay_ns: delay.nanos(), latest_due: Instant::ZERO })
                .collect(),
            jitter_ns: jitter.nanos(),
            may_reorder: config.reorder.unwrap_or(false),
            rng,
        });
        Self {
            delay_ns: delay.nanos(),
            paths,
            in_order: VecDeque::new(),
            overtaking: BinaryHeap::new(),
            overtaken: 0,
            inherited_due: Instant::ZERO,
        }
    }

    pub fn reserve(&mut self, packets: usize) {
        self.in_order.reserve_exact(packets);
        if self.paths.is_some() {
            self.overtaking.reserve_exact(packets);
        }
    }

    /// Exchanges delays with `successor`, keeping the packets.
    pub fn adopt(&mut self, successor: &mut Self) {
        self.delay_ns = successor.delay_ns;
        self.inherited_due = self.in_order.back().map_or(Instant::ZERO, |last| last.due);
        swap(&mut self.paths, &mut successor.paths);
        if let Some(paths) = &mut self.paths {
            paths.follow(successor.paths.as_ref(), self.inherited_due);
        }
        take_larger_ring(&mut self.in_order, &mut successor.in_order);
        if successor.overtaking.capacity() > self.overtaking.capacity() {
            successor.overtaking.extend(self.overtaking.drain());
            swap(&mut self.overtaking, &mut successor.overtaking);
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.in_order.len() + self.overtaking.len()
    }

    /// Takes a packet whose last bit leaves the wire at `sent_at`.
    #[inline(always)]
    pub fn push(&mut self, packet: P, sent_at: Instant, stay: Stay) {
        if self.paths.is_some() {
            return self.push_on_path(packet, sent_at, stay);
        }
        let due = sent_at.plus_nanos(self.delay_ns).max(self.inherited_due);
        push_back(&mut self.in_order, Departure { packet, due, stay });
    }

    #[inline(never)]
    fn push_on_path(&mut self, packet: P, sent_at: Instant, stay: Stay) {
        let Some(paths) = &mut self.paths else { return };
        let departure = Departure { due: paths.due(&packet, sent_at), packet, stay };
        if self.in_order.back().is_some_and(|last| departure.due < last.due) {
            self.overtaken += 1;
            self.overtaking.push(Overtaking { number: self.overtaken, departure });
        } else {
            push_back(&mut self.in_order, departure);
        }
    }

    #[inline]
    pub fn next_due(&self) -> Option<Instant> {
        // Whatever is overtaking has not yet passed the last packet in order.
        let due = self.in_order.front()?.due;
        Some(self.overtaking.peek().map_or(due, |first| due.min(first.departure.due)))
    }

    #[inline]
    pub fn pop_due(&mut self, now: Instant) -> Option<Departure<P>> {
        let in_order_due = self.in_order.front()?.due;
        // On a tie, the packet in order is the one that entered first.
        if self
            .overtaking
            .peek()
            .is_some_and(|first| first.departure.due < in_order_due && first.departure.due <= now)
        {
            return self.overtaking.pop().map(|first| first.departure);
        }
        self.in_order.pop_front_if(|departure| departure.due <= now)
    }
}

impl<P> Ord for Overtaking<P> {
    /// The earliest is the greatest, and so on top of the heap.
    fn cmp(&self, other: &Self) -> Ordering {
        (other.departure.due, other.number).cmp(&(self.departure.due, self.number))
    }
}

impl<P> PartialOrd for Overtaking<P> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<P> PartialEq for Overtaking<P> {
    fn eq(&self, other: &Self) -> bool {
        self.number == other.number
    }
}

impl<P> Eq for Overtaking<P> {}

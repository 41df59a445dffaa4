//! Propagation: packets that have left the queue and have yet to reach the far end.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::mem::swap;

use super::departure::Departure;
use super::ring::Ring;
use crate::{Counters, Instant};

/// A packet that is due before one that entered earlier.
struct Overtaking<P> {
    number: u64,
    departure: Departure<P>,
}

pub(crate) struct DelayLine<P> {
    delay_ns: u64,
    in_order: Ring<Departure<P>>,
    overtaking: BinaryHeap<Overtaking<P>>,
    overtaken: u64,
}

impl<P> DelayLine<P> {
    pub fn new(delay_ns: u64) -> Self {
        Self { delay_ns, in_order: Ring::new(), overtaking: BinaryHeap::new(), overtaken: 0 }
    }

    pub fn reserve(&mut self, packets: usize, may_reorder: bool) {
        self.in_order.reserve(packets);
        if may_reorder {
            self.overtaking.reserve_exact(packets);
        }
    }

    /// Takes the delay of `successor`, and its memory if that has more room. Gives the last packet's due time.
    pub fn adopt(&mut self, successor: &mut Self) -> Instant {
        self.delay_ns = successor.delay_ns;
        self.in_order.take_room_from(&mut successor.in_order);
        if successor.overtaking.capacity() > self.overtaking.capacity() {
            successor.overtaking.extend(self.overtaking.drain());
            swap(&mut self.overtaking, &mut successor.overtaking);
        }
        self.in_order.back().map_or(Instant::ZERO, |last| last.due)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.in_order.len() + self.overtaking.len()
    }

    /// When a packet whose last bit leaves at `sent_at` is due, unless an impairment changes that.
    #[inline(always)]
    pub fn plain_due(&self, sent_at: Instant) -> Instant {
        sent_at.plus_nanos(self.delay_ns)
    }

    /// Takes a packet that is due no sooner than any other here.
    #[inline(always)]
    pub fn push_in_order(&mut self, departure: Departure<P>) {
        self.in_order.push_back(departure);
    }

    #[inline]
    pub fn push(&mut self, departure: Departure<P>) {
        if self.in_order.back().is_some_and(|last| departure.due < last.due) {
            self.overtaken += 1;
            self.overtaking.push(Overtaking { number: self.overtaken, departure });
        } else {
            self.push_in_order(departure);
        }
    }

    #[inline]
    pub fn next_due(&self) -> Option<Instant> {
        // Whatever is overtaking has not yet passed the last packet in order.
        let due = self.in_order.front()?.due;
        Some(self.overtaking.peek().map_or(due, |first| due.min(first.departure.due)))
    }

    #[inline(always)]
    fn pop_due(&mut self, now: Instant) -> Option<Departure<P>> {
        if !self.overtaking.is_empty() && self.is_overtaker_due(now) {
            return self.overtaking.pop().map(|first| first.departure);
        }
        self.in_order.pop_front_if(|departure| departure.due <= now)
    }

    fn is_overtaker_due(&self, now: Instant) -> bool {
        let (Some(first), Some(in_order)) = (self.overtaking.peek(), self.in_order.front()) else {
            return false;
        };
        // On a tie, the packet in order is the one that entered first.
        first.departure.due <= now && first.departure.due < in_order.due
    }
}

/// The packets that are due, from [`Link::release_batch`](crate::Link::release_batch).
pub struct Departures<'a, P> {
    pub(super) delay_line: &'a mut DelayLine<P>,
    pub(super) counters: &'a mut Counters,
    pub(super) now: Instant,
}

impl<P> Departures<'_, P> {
    /// The same packets, with the copies that the link's `duplicate` asks for, each straight after its original.
    /// A link cannot copy a packet itself, so it makes copies only here.
    #[inline]
    pub fn copying(mut self, mut copy: impl FnMut(&P) -> Option<P>) -> impl Iterator<Item = Departure<P>> {
        std::iter::from_fn(move || {
            let original = self.next()?;
            if let Some(sojourn) = original.sojourn.of_copy()
                && let Some(packet) = copy(&original.packet)
            {
                self.counters.duplicated += 1;
                self.delay_line.in_order.push_front(Departure { packet, due: original.due, sojourn });
            }
            Some(original)
        })
    }

    /// When the first and the last packet in flight are due, whether or not they are yet.
    #[doc(hidden)]
    #[inline]
    pub fn due_times(&self) -> Option<(Instant, Instant)> {
        Some((self.delay_line.next_due()?, self.delay_line.in_order.back()?.due))
    }

    /// Only those that were due by `time`.
    #[doc(hidden)]
    #[inline]
    pub fn due_by(self, time: Instant) -> Self {
        Self { now: self.now.min(time), ..self }
    }
}

impl<P> Iterator for Departures<'_, P> {
    type Item = Departure<P>;

    #[inline(always)]
    fn next(&mut self) -> Option<Departure<P>> {
        let Some(departure) = self.delay_line.pop_due(self.now) else {
            self.delay_line.in_order.rewind_if_empty();
            return None;
        };
        self.counters.sent += 1;
        Some(departure)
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

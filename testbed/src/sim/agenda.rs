//! What is yet to happen, in order of time. Things due at the same time happen in the order they were added.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::time::Duration;

use narrows_aqm::Instant;

const MOST_BUCKETS: u64 = 1 << 16;

#[derive(Clone, Copy)]
struct Entry<E> {
    /// The time, and a serial number.
    order: (Instant, u64),
    event: E,
}

/// Packets in flight go on a wheel of short stretches of time, each sorted only when its turn comes, so that their
/// number does not slow each other. Whatever is nearer or farther than the wheel reaches goes in a heap.
pub(super) struct Agenda<E> {
    /// A stretch lasts 2 to this power nanoseconds.
    shift: u32,
    /// Its length is a power of two.
    wheel: Vec<Vec<Entry<E>>>,
    on_wheel: usize,
    /// The stretch that has been taken off the wheel, latest first, and its number.
    current: Vec<Entry<E>>,
    current_number: u64,
    /// Emptied lists, so that only the stretches in use hold memory.
    spare: Vec<Vec<Entry<E>>>,
    others: BinaryHeap<Entry<E>>,
    serial: u64,
}

impl<E: Copy> Agenda<E> {
    /// The wheel has stretches of about `stretch`, and covers `reach`. Neither affects the order.
    pub fn new(stretch: Duration, reach: Duration) -> Self {
        let shift = (stretch.as_nanos() as u64).max(reach.as_nanos() as u64 / MOST_BUCKETS).max(1).ilog2();
        let wheel = vec![Vec::new(); ((reach.as_nanos() as u64 >> shift) + 2).next_power_of_two() as usize];
        Self {
            shift,
            wheel,
            on_wheel: 0,
            current: Vec::new(),
            current_number: 0,
            spare: Vec::new(),
            others: BinaryHeap::new(),
            serial: 0,
        }
    }

    #[inline]
    pub fn add(&mut self, at: Instant, event: E) {
        self.serial += 1;
        let (entry, number) = (Entry { order: (at, self.serial), event }, at.as_nanos() >> self.shift);
        if !(1..self.wheel.len() as u64).contains(&number.wrapping_sub(self.current_number)) {
            return self.others.push(entry);
        }
        let place = number as usize & (self.wheel.len() - 1);
        if self.wheel[place].capacity() == 0 {
            self.wheel[place] = self.spare.pop().unwrap_or_default();
        }
        self.wheel[place].push(entry);
        self.on_wheel += 1;
    }

    /// Takes the next thing, if it is due before `limit`.
    #[inline]
    pub fn take_before(&mut self, limit: Instant) -> Option<(Instant, E)> {
        let other = self.others.peek().map(|entry| entry.order);
        if self.current.is_empty() {
            self.turn(other.map_or(limit, |(at, _)| at.min(limit)));
        }
        let entry = match self.current.last() {
            Some(entry) if other.is_none_or(|other| entry.order < other) => {
                self.current.pop_if(|entry| entry.order.0 < limit)
            }
            _ => other.filter(|&(at, _)| at < limit).and_then(|_| self.others.pop()),
        };
        entry.map(|entry| (entry.order.0, entry.event))
    }

    /// Turns the wheel to its next stretch that holds anything, but not past `until`.
    fn turn(&mut self, until: Instant) {
        let last = until.as_nanos() >> self.shift;
        while self.current.is_empty() && self.current_number < last {
            self.current_number = if self.on_wheel == 0 { last } else { self.current_number + 1 };
            let place = self.current_number as usize & (self.wheel.len() - 1);
            if !self.wheel[place].is_empty() {
                self.spare.push(std::mem::replace(&mut self.current, std::mem::take(&mut self.wheel[place])));
                self.on_wheel -= self.current.len();
                self.current.sort_unstable();
            }
        }
    }
}

impl<E> Ord for Entry<E> {
    /// The earliest is the greatest.
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        other.order.cmp(&self.order)
    }
}

impl<E> PartialOrd for Entry<E> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<E> PartialEq for Entry<E> {
    fn eq(&self, other: &Self) -> bool {
        self.order == other.order
    }
}

impl<E> Eq for Entry<E> {}

/// A deadline that moves often. The agenda hears of it only when it moves earlier.
#[derive(Clone, Copy, Default)]
pub(super) struct Alarm(Option<Instant>);

impl Alarm {
    /// The time to put on the agenda, unless an entry there already comes soon enough.
    #[inline]
    pub fn cover(&mut self, deadline: Option<Instant>) -> Option<Instant> {
        let earlier = deadline.filter(|&deadline| self.0.is_none_or(|listed| deadline < listed))?;
        self.0 = Some(earlier);
        self.0
    }

    /// Notes that an entry has come up. Call [`cover`](Self::cover) afterwards.
    #[inline]
    pub fn ring(&mut self, now: Instant) {
        self.0.take_if(|listed| *listed <= now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_is_that_of_a_stable_sort_whatever_the_wheel() {
        for (stretch_ns, reach_ns) in [(1, 0), (16, 300), (1000, 100_000)] {
            let mut agenda = Agenda::new(Duration::from_nanos(stretch_ns), Duration::from_nanos(reach_ns));
            let (mut rng, mut added, mut taken, mut now_ns) =
                (narrows_aqm::Rng::new(1), Vec::new(), Vec::new(), 0);
            for number in 0..5000 {
                added.push((Instant::from_nanos(now_ns + (rng.next_unit().powi(4) * 5000.0) as u64), number));
                agenda.add(added[number].0, number);
                now_ns += (rng.next_unit() * 20.0) as u64;
                taken.extend(std::iter::from_fn(|| agenda.take_before(Instant::from_nanos(now_ns))));
            }
            taken.extend(std::iter::from_fn(|| agenda.take_before(Instant::from_nanos(1 << 40))));
            added.sort();
            assert_eq!(taken, added);
        }
    }
}

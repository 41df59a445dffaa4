//! A first-in, first-out ring. It takes fewer instructions than `VecDeque`.

pub(super) struct Ring<T> {
    slots: Vec<Option<T>>,
    head: usize,
    tail: usize,
    len: usize,
}

impl<T> Ring<T> {
    pub fn new() -> Self {
        Self { slots: Vec::new(), head: 0, tail: 0, len: 0 }
    }

    pub fn reserve(&mut self, items: usize) {
        self.grow_to(self.len + items);
    }

    /// Takes the memory of an empty ring, if that has more.
    pub fn take_room_from(&mut self, spare: &mut Self) {
        if spare.slots.len() > self.slots.len() {
            spare.rewind_if_empty();
            std::iter::from_fn(|| self.pop_front_if(|_| true)).for_each(|item| spare.push_back(item));
            std::mem::swap(self, spare);
        }
    }

    /// Starts again at the first slot. Left alone, a ring would creep through all the memory reserved for it, and
    /// miss the cache all the way.
    #[inline]
    pub fn rewind_if_empty(&mut self) {
        if self.len == 0 {
            self.head = 0;
            self.tail = 0;
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn front(&self) -> Option<&T> {
        self.slots.get(self.head)?.as_ref()
    }

    #[inline]
    pub fn back(&self) -> Option<&T> {
        let last = if self.tail == 0 { self.slots.last() } else { self.slots.get(self.tail - 1) };
        last?.as_ref()
    }

    #[inline(always)]
    pub fn push_back(&mut self, item: T) {
        match self.slots.get_mut(self.tail) {
            Some(slot @ None) => *slot = Some(item),
            _ => *self.grow() = Some(item),
        }
        self.tail = self.after(self.tail);
        self.len += 1;
    }

    pub fn push_front(&mut self, item: T) {
        if self.len == self.slots.len() {
            self.grow();
        }
        self.head = self.head.checked_sub(1).unwrap_or(self.slots.len() - 1);
        self.slots[self.head] = Some(item);
        self.len += 1;
    }

    #[inline(always)]
    pub fn pop_front_if(&mut self, is_wanted: impl FnOnce(&T) -> bool) -> Option<T> {
        let item = self.slots.get_mut(self.head)?.take_if(|item| is_wanted(item))?;
        self.head = self.after(self.head);
        self.len -= 1;
        Some(item)
    }

    #[inline(always)]
    fn after(&self, place: usize) -> usize {
        if place + 1 == self.slots.len() { 0 } else { place + 1 }
    }

    /// Doubles, and gives the first free slot.
    #[cold]
    fn grow(&mut self) -> &mut Option<T> {
        self.grow_to((2 * self.len).max(1));
        &mut self.slots[self.tail]
    }

    fn grow_to(&mut self, slots: usize) {
        if slots > self.slots.len() {
            self.slots.rotate_left(self.head);
            self.head = 0;
            self.tail = self.len;
            self.slots.reserve_exact(slots - self.slots.len());
            self.slots.resize_with(slots, || None);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::Rng;

    #[test]
    fn it_does_what_a_deque_does() {
        let mut rng = Rng::new(1);
        let mut ring = Ring::new();
        let mut deque = VecDeque::new();
        for step in 0..20_000 {
            // It grows and shrinks by turns, so that it fills with its head anywhere.
            if rng.next_unit() < if step / 1000 % 2 == 0 { 0.6 } else { 0.42 } {
                if step % 5 == 0 {
                    ring.push_front(step);
                    deque.push_front(step);
                } else {
                    ring.push_back(step);
                    deque.push_back(step);
                }
            } else {
                assert_eq!(ring.pop_front_if(|_| false), None);
                assert_eq!(ring.pop_front_if(|_| true), deque.pop_front());
            }
            ring.rewind_if_empty();
            if step % 3000 == 0 {
                let mut spare = Ring::new();
                spare.reserve(step / 10);
                ring.take_room_from(&mut spare);
            }
            assert_eq!((ring.len(), ring.front(), ring.back()), (deque.len(), deque.front(), deque.back()));
        }
    }
}

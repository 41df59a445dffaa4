//! A value that changes at set times.

use std::sync::Arc;

/// The period of what does not repeat: longer than any run.
pub(crate) const NEVER_NS: u64 = u64::MAX;

/// Each value holds until the next. Clones share their memory, since a trace may have millions.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Timeline<T> {
    /// The times rise, from 0.
    changes: Arc<Vec<(u64, T)>>,
    period_ns: u64,
}

impl<T> Timeline<T> {
    pub fn constant(value: T) -> Self {
        Self { changes: Arc::new(vec![(0, value)]), period_ns: NEVER_NS }
    }

    pub fn repeating(self, period_ns: u64) -> Self {
        Self { period_ns: period_ns.max(1), ..self }
    }

    pub fn period_ns(&self) -> u64 {
        self.period_ns
    }

    pub fn changes(&self) -> &[(u64, T)] {
        &self.changes
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.changes.iter().map(|(_, value)| value)
    }

    /// The position of the change that is in force, at a time within the period.
    #[inline]
    pub fn position_at(&self, offset_ns: u64) -> usize {
        self.changes.partition_point(|&(start_ns, _)| start_ns <= offset_ns).saturating_sub(1)
    }

    #[inline]
    pub fn at(&self, time_ns: u64) -> &T {
        match self.changes.as_slice() {
            [(_, only)] => only,
            changes => &changes[self.position_at(time_ns % self.period_ns)].1,
        }
    }

    /// The same times, with other values.
    pub fn map<U>(&self, mut convert: impl FnMut(u64, &T) -> U) -> Timeline<U> {
        let changes = self.changes.iter().map(|(start_ns, value)| (*start_ns, convert(*start_ns, value)));
        Timeline { changes: Arc::new(changes.collect()), period_ns: self.period_ns }
    }
}

/// Gathers changes whose times do not fall.
pub(crate) struct Changes<T>(Vec<(u64, T)>);

impl<T: PartialEq> Changes<T> {
    pub fn new() -> Self {
        Self(Vec::new())
    }

    /// The first value holds from 0. Of two at the same time, the later counts.
    pub fn push(&mut self, time_ns: u64, value: T) {
        self.0.pop_if(|(start_ns, _)| *start_ns == time_ns);
        match self.0.last() {
            None => self.0.push((0, value)),
            Some((_, last)) if *last != value => self.0.push((time_ns, value)),
            Some(_) => {}
        }
    }

    /// `None` if there was no value.
    pub fn finish(mut self, period_ns: u64) -> Option<Timeline<T>> {
        self.0.shrink_to_fit();
        (!self.0.is_empty()).then(|| Timeline { changes: Arc::new(self.0), period_ns: period_ns.max(1) })
    }
}

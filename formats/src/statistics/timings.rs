//! How long packets queued, and how late they left.

use narrows_aqm::{Departure, Instant};

use super::percentiles::Percentiles;

#[derive(Clone, Default)]
pub struct Timings {
    pub delay: Percentiles,
    pub(super) delay_square_sum: u128,
    pub(super) lateness: Percentiles,
    /// By [`QueueClass`](narrows_aqm::QueueClass).
    pub(super) by_queue: [QueueDelays; 2],
}

#[derive(Clone, Default)]
pub(super) struct QueueDelays {
    pub delay: Percentiles,
    pub sum_ns: u128,
}

impl Timings {
    /// Returns the packet's queueing delay in nanoseconds.
    #[inline(always)]
    pub fn record<P>(&mut self, now: Instant, departure: &Departure<P>) -> u64 {
        let delay_ns = departure.queueing_delay_ns();
        self.delay.record(delay_ns);
        self.delay_square_sum += u128::from(delay_ns) * u128::from(delay_ns);
        self.lateness.record(now.nanos_since(departure.due));
        if let Some(class) = departure.queue() {
            let queue = &mut self.by_queue[class as usize];
            queue.delay.record(delay_ns);
            queue.sum_ns += u128::from(delay_ns);
        }
        delay_ns
    }

    /// Moves everything out of `recent`.
    pub fn absorb(&mut self, recent: &mut Self) {
        self.delay.absorb(&mut recent.delay);
        self.lateness.absorb(&mut recent.lateness);
        self.delay_square_sum += std::mem::take(&mut recent.delay_square_sum);
        for (all, recent) in self.by_queue.iter_mut().zip(&mut recent.by_queue) {
            all.delay.absorb(&mut recent.delay);
            all.sum_ns += std::mem::take(&mut recent.sum_ns);
        }
    }

    pub(super) fn clear(&mut self) {
        self.delay.clear();
        self.lateness.clear();
        self.delay_square_sum = 0;
        for queue in &mut self.by_queue {
            queue.delay.clear();
            queue.sum_ns = 0;
        }
    }
}

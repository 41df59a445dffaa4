//! A law from outside the crate, whose answers are kept within bounds.

use std::time::Duration;

use crate::queue::{Backlog, Decision, Discipline, Hooks};
use crate::{Instant, Packet, Probability, SettingError};

const MOST_QUEUES: usize = 65_536;
const SHORTEST_PERIOD: Duration = Duration::from_micros(1);

pub(crate) struct Outside {
    law: Box<dyn Discipline>,
    queue_count: usize,
    period: Option<Duration>,
}

impl Outside {
    pub fn new(law: impl Discipline) -> Result<Self, SettingError> {
        let queue_count = law.queue_count();
        let rule = format!("must keep from 1 to {MOST_QUEUES} queues, not {queue_count}");
        SettingError::unless((1..=MOST_QUEUES).contains(&queue_count), "aqm", rule)?;
        let period = law.period();
        let is_long_enough = period.is_none_or(|period| period >= SHORTEST_PERIOD);
        SettingError::unless(is_long_enough, "aqm", "must have a period of at least 1us")?;
        Ok(Self { law: Box::new(law), queue_count, period })
    }
}

impl Discipline for Outside {
    fn queue_count(&self) -> usize {
        self.queue_count
    }

    fn classify(&self, packet: &dyn Packet) -> usize {
        self.law.classify(packet).min(self.queue_count - 1)
    }

    fn on_arrival(&mut self, arrival: &mut Decision) {
        self.law.on_arrival(arrival);
    }

    fn next_queue(&mut self, now: Instant, queues: &[Backlog]) -> usize {
        let has_packets = |queue: &Backlog| queue.packets() > 0;
        let chosen = self.law.next_queue(now, queues);
        if queues.get(chosen).is_some_and(has_packets) {
            return chosen;
        }
        queues.iter().position(has_packets).unwrap_or(0)
    }

    fn on_departure(&mut self, head: &mut Decision, queues: &[Backlog]) {
        self.law.on_departure(head, queues);
    }

    fn period(&self) -> Option<Duration> {
        self.period
    }

    fn update(&mut self, now: Instant, queues: &[Backlog], bytes_per_s: f64) {
        self.law.update(now, queues, bytes_per_s);
    }

    fn forget(&mut self, share: f64) {
        self.law.forget(share);
    }

    fn probability(&self, now: Instant) -> Probability {
        self.law.probability(now)
    }
}

impl Hooks for Outside {}

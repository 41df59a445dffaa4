//! A packet's way through a link, under any one law: queue, shaper, impairments and delay line.

use super::delay_line::DelayLine;
use super::departure::{Departure, Sojourn};
use super::impairments::Impairments;
use super::scale::Scale;
use super::shaper::Shaper;
use crate::queue::{Discard, Entry, Hooks, Nominal, Queue, Tags};
use crate::{Instant, Packet};

pub(crate) struct Stages<P> {
    pub queue: Queue<P>,
    pub shaper: Shaper,
    pub impairments: Impairments,
    pub delay_line: DelayLine<P>,
    pub scale: Scale,
    pub now: Instant,
}

impl<P: Packet> Stages<P> {
    #[inline]
    pub fn nominal(&self) -> Nominal {
        self.scale.nominal(self.shaper.capacity.bytes_per_s_at(self.now))
    }

    /// Takes packets that arrive together, now.
    #[inline(never)]
    pub fn enqueue<L: Hooks>(&mut self, law: &mut L, packets: impl Iterator<Item = P>, discard: Discard<P>) {
        let now = self.now;
        self.catch_up(law, now);
        law.begin_batch(|| self.nominal());
        let leftover = self.queue.begin_batch(now);
        for packet in packets {
            let wire_bytes = packet.len_bytes().saturating_add(self.scale.overhead_bytes);
            let entry = Entry { packet, arrived_at: now, wire_bytes, tags: Tags::default() };
            let idle_since = Some(self.shaper.free_at()).filter(|&free_at| free_at <= now);
            let Some((queue, entry)) = self.queue.admit(law, entry, leftover, idle_since, discard) else {
                continue;
            };
            if idle_since.is_none() {
                self.queue.push(queue, entry);
            } else if L::IS_FIFO {
                self.transmit(now, entry, discard);
            } else {
                self.queue.push(queue, entry);
                self.start_from(now, law, discard);
            }
        }
    }

    /// Starts every transmission that is due, each at its scheduled time. The first starts at `start`.
    #[inline(never)]
    pub fn start_from(&mut self, mut start: Instant, law: &mut impl Hooks, discard: Discard<P>) {
        while start <= self.now {
            self.catch_up(law, start);
            let Some(head) = self.queue.pop(law, start, discard) else { return };
            self.transmit(start, head, discard);
            start = self.shaper.free_at();
        }
    }

    #[inline(always)]
    pub fn catch_up(&mut self, law: &mut impl Hooks, now: Instant) {
        self.queue.catch_up(law, now, |at| self.shaper.capacity.bytes_per_s_at(at));
    }

    #[inline(always)]
    fn transmit(&mut self, start: Instant, head: Entry<P>, discard: Discard<P>) {
        let sent = self.shaper.send(start, head.wire_bytes);
        let sojourn = Sojourn::new(sent.first_bit.nanos_since(head.arrived_at), head.tags);
        let due = self.delay_line.plain_due(sent.last_bit);
        if self.impairments.is_empty() {
            self.delay_line.push_in_order(Departure { packet: head.packet, due, sojourn });
        } else {
            self.impair(head, sent.last_bit, due, sojourn, discard);
        }
    }

    #[inline(never)]
    fn impair(
        &mut self,
        mut head: Entry<P>,
        sent_at: Instant,
        due: Instant,
        sojourn: Sojourn,
        discard: Discard<P>,
    ) {
        match self.impairments.apply(&mut head.packet, sent_at, due) {
            Ok(due) => self.delay_line.push(Departure { packet: head.packet, due, sojourn }),
            Err(reason) => self.queue.ledger.discard(head, reason, discard),
        }
    }
}

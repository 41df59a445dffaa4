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
        let mut arrived = 0;
        let mut arrived_bytes = 0;
        let mut refused_bytes = 0;
        for packet in packets {
            let wire_bytes = packet.len_bytes().saturating_add(self.scale.overhead_bytes);
            arrived += 1;
            arrived_bytes += u64::from(wire_bytes);
            let mut entry = Entry { packet, arrived_at: now, wire_bytes, tags: Tags::default() };
            let idle_since = Some(self.shaper.free_at()).filter(|&free_at| free_at <= now);
            match self.queue.admit(law, &mut entry, leftover, idle_since, discard) {
                Err(reason) => {
                    refused_bytes += u64::from(wire_bytes);
                    self.queue.ledger.discard(entry, reason, discard);
                }
                Ok(queue) if idle_since.is_none() => self.queue.push(queue, entry),
                Ok(_) if L::IS_FIFO => {
                    self.shaper.idle_until(now);
                    self.transmit(entry, discard);
                }
                Ok(queue) => {
                    self.queue.push(queue, entry);
                    self.shaper.idle_until(now);
                    self.start_due(law, discard);
                }
            }
        }
        self.queue.ledger.count_arrivals(arrived, arrived_bytes, refused_bytes);
    }

    /// Starts every transmission that is due, each at its scheduled time.
    #[inline(never)]
    pub fn start_due(&mut self, law: &mut impl Hooks, discard: Discard<P>) {
        let now = self.now;
        while self.shaper.free_at() <= now {
            let start = self.shaper.free_at();
            self.catch_up(law, start);
            let Some(head) = self.queue.pop(law, start, discard) else { return };
            self.transmit(head, discard);
        }
    }

    #[inline(always)]
    pub fn catch_up(&mut self, law: &mut impl Hooks, now: Instant) {
        self.queue.catch_up(law, now, |at| self.shaper.capacity.bytes_per_s_at(at));
    }

    #[inline(always)]
    fn transmit(&mut self, head: Entry<P>, discard: Discard<P>) {
        let sent = self.shaper.send(head.wire_bytes);
        let sojourn = Sojourn::new(sent.first_bit.nanos_after(head.arrived_at), head.tags);
        let due = self.delay_line.plain_due(sent.last_bit);
        if !self.impairments.is_active() {
            self.delay_line.push_in_order(Departure { packet: head.packet, due, sojourn });
        } else {
            self.impair(
                Departure { packet: head.packet, due, sojourn },
                sent.last_bit,
                head.wire_bytes,
                discard,
            );
        }
    }

    #[inline(never)]
    fn impair(
        &mut self,
        mut departure: Departure<P>,
        sent_at: Instant,
        wire_bytes: u32,
        discard: Discard<P>,
    ) {
        match self.impairments.apply(&mut departure.packet, sent_at, departure.due) {
            Ok(due) => self.delay_line.push(Departure { due, ..departure }),
            Err(reason) => {
                self.queue.ledger.count_drop(wire_bytes, departure.sojourn.tags(), reason);
                discard(departure.packet, reason);
            }
        }
    }
}

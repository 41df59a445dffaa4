//! A packet's way through a link, under any one law: queue, shaper, impairments and delay line.

use super::delay_line::DelayLine;
use super::departure::{Departure, Sojourn};
use super::guard::{Guard, Usage};
use super::impairments::Impairments;
use super::scale::Scale;
use super::shaper::{Shaper, Transmission};
use super::stopwatch::Stopwatch;
use crate::queue::{Discard, Entry, Hooks, Nominal, Queue, Tags};
use crate::{Instant, Packet};

pub(crate) struct Stages<P> {
    pub queue: Queue<P>,
    pub shaper: Shaper,
    pub impairments: Impairments,
    pub delay_line: DelayLine<P>,
    pub scale: Scale,
    pub guard: Guard,
    pub stopwatch: Stopwatch,
    /// The packet being sent, on a link with outages. A change of settings must be able to end its wait.
    pub on_wire: Option<(Entry<P>, Transmission)>,
    /// Whether packets go from the shaper straight into the delay line.
    pub is_plain: bool,
    pub now: Instant,
}

impl<P: Packet> Stages<P> {
    #[inline]
    pub fn nominal(&self) -> Nominal {
        let bytes_per_s = self.shaper.bytes_per_s_at(self.now);
        Nominal {
            packets_per_byte: self.scale.packets_per_byte,
            capacity_pps: self.scale.capacity_pps(bytes_per_s),
            is_held: self.guard.holds_at(bytes_per_s),
        }
    }

    pub fn usage(&self, now: Instant) -> Usage {
        Usage {
            carried_bytes: self.shaper.carried_bytes(now),
            capacity_bytes: self.shaper.capacity_bytes(now).unwrap_or_default(),
        }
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
        if self.on_wire.is_some() {
            self.clear_wire(discard);
        }
        while self.shaper.free_at() <= now {
            let start = self.shaper.free_at();
            self.catch_up(law, start);
            let Some(head) = self.queue.pop(law, start, discard) else { return };
            self.transmit(head, discard);
        }
    }

    /// Runs what the guard and the law do once a period. No packet has come or gone since the last call.
    #[inline(always)]
    pub fn catch_up(&mut self, law: &mut impl Hooks, now: Instant) {
        if self.guard.is_due(now) {
            self.run_guard(law, now);
        }
        self.update_law(law, now);
    }

    #[cold]
    fn run_guard(&mut self, law: &mut impl Hooks, now: Instant) {
        while let Some(at) = self.guard.take_look(now) {
            self.update_law(law, at);
            let usage = self.usage(at);
            if let Some(share) = self.guard.look(usage, law.pressure(at), self.scale.packets_per_byte) {
                law.forget(share);
            }
        }
    }

    #[inline(always)]
    fn update_law(&mut self, law: &mut impl Hooks, now: Instant) {
        self.queue.catch_up(law, now, |at| {
            let bytes_per_s = self.shaper.bytes_per_s_at(at);
            (!self.guard.holds_at(bytes_per_s)).then_some(bytes_per_s.unwrap_or_default())
        });
    }

    #[inline(always)]
    fn transmit(&mut self, head: Entry<P>, discard: Discard<P>) {
        let Entry { packet, arrived_at, wire_bytes, tags } = head;
        if !self.is_plain {
            return self.transmit_impaired(packet, arrived_at, wire_bytes, tags, discard);
        }
        let sent = self.shaper.send(wire_bytes);
        let sojourn = Sojourn::new(sent.first_bit.nanos_after(arrived_at), tags);
        let due = self.delay_line.plain_due(sent.last_bit);
        self.delay_line.push_in_order(Departure { packet, due, sojourn });
    }

    /// It takes an entry in parts, which lets the plain path keep them in registers.
    #[inline(never)]
    fn transmit_impaired(
        &mut self,
        packet: P,
        arrived_at: Instant,
        wire_bytes: u32,
        tags: Tags,
        discard: Discard<P>,
    ) {
        self.send_part(Entry { packet, arrived_at, wire_bytes, tags }, wire_bytes, None, discard);
    }

    /// Sends the last `bytes` of a packet, whose first bit may have left earlier.
    pub fn send_part(&mut self, head: Entry<P>, bytes: u32, first_bit: Option<Instant>, discard: Discard<P>) {
        if self.stopwatch.is_waiting() && !head.packet.is_housekeeping() {
            self.stopwatch.start(self.shaper.free_at(), &mut self.shaper);
        }
        let mut sent = self.shaper.send(bytes);
        sent.first_bit = first_bit.unwrap_or(sent.first_bit);
        if self.shaper.has_outages() && sent.last_bit > self.now {
            self.on_wire = Some((head, sent));
        } else {
            self.impair(head, &sent, discard);
        }
    }

    #[cold]
    fn clear_wire(&mut self, discard: Discard<P>) {
        let now = self.now;
        if let Some((head, sent)) = self.on_wire.take_if(|(_, sent)| sent.last_bit <= now) {
            self.impair(head, &sent, discard);
        }
    }

    fn impair(&mut self, mut head: Entry<P>, sent: &Transmission, discard: Discard<P>) {
        let elapsed_ns = self.stopwatch.elapsed_ns(sent.last_bit);
        let plain_due = self.delay_line.plain_due(sent.last_bit);
        match self.impairments.apply(&mut head.packet, sent.last_bit, elapsed_ns, plain_due) {
            Ok(fate) => {
                self.queue.ledger.counters.corrupted += u64::from(fate.is_corrupted);
                let sojourn = Sojourn::new(sent.first_bit.nanos_since(head.arrived_at), head.tags);
                let sojourn = sojourn.with_copy(fate.is_duplicated);
                self.delay_line.push(Departure { packet: head.packet, due: fate.due, sojourn });
            }
            Err(reason) => self.queue.ledger.discard(head, reason, discard),
        }
        self.choose_path();
    }

    pub fn choose_path(&mut self) {
        self.is_plain =
            !(self.impairments.is_active() || self.stopwatch.is_waiting() || self.shaper.has_outages());
    }
}

//! The buffer. It asks the AQM about each arrival, and owns limits and ECN.

mod lanes;
mod managed;

use std::collections::VecDeque;
use std::mem::swap;

use crate::algorithm::{Aqm, Arrival, Handover, Verdict, price};
use crate::{DropReason, Instant, Packet, Probability, QueueClass, Rng};
pub(crate) use lanes::Lane;
pub(crate) use managed::Managed;

/// How much may wait. An empty queue takes any one packet.
#[derive(Clone, Copy)]
pub(crate) enum Limit {
    Packets(usize),
    Bytes(u64),
}

/// How congestion is signalled.
#[derive(Clone, Copy)]
pub(crate) struct Signalling {
    pub ecn: bool,
    pub drop_above: f64,
}

/// The part of an AQM that runs on the packet path.
pub(crate) enum Policy {
    /// A probability set from outside: by a sampled law, or never for tail-drop.
    Published(Probability),
    PerPacket(Box<dyn Aqm>),
    /// Tail-drop, with a price, as a level, for the packets to one UDP port.
    Priced(Probability, u16),
}

impl Policy {
    #[inline]
    fn probability(&self) -> Probability {
        match self {
            Self::Published(probability) => *probability,
            Self::PerPacket(aqm) => aqm.probability(),
            Self::Priced(..) => Probability::ZERO,
        }
    }
}

/// What the probability had over that of a new law that could not start from it. It fades away.
#[derive(Clone, Copy, Default)]
struct Remainder {
    amount: f64,
    until: Instant,
}

impl Remainder {
    const FADE_NS: u64 = 1_000_000_000;

    #[inline]
    fn add_to(self, probability: Probability, now: Instant) -> Probability {
        match self.until.nanos_since(now) {
            0 => probability,
            left_ns => {
                Probability::clamped(probability.get() + self.amount * left_ns as f64 / Self::FADE_NS as f64)
            }
        }
    }
}

pub(crate) struct Waiting<P> {
    pub packet: P,
    pub since: Instant,
    pub wire_bytes: u32,
    pub tags: Tags,
}

/// A packet's class in the low two bits, and above them whether its mark has been counted. Smaller fields would
/// split each copy of a [`Waiting`], which stalls the processor.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tags(u32);

impl Tags {
    const MARKED: u32 = 4;

    #[inline]
    pub fn from_class_bits(bits: u64) -> Self {
        Self(bits as u32)
    }

    #[inline]
    pub fn class_bits(self) -> u64 {
        (self.0 & 3).into()
    }

    #[inline]
    pub fn class(self) -> Option<QueueClass> {
        match self.class_bits() {
            0 => None,
            1 => Some(QueueClass::Classic),
            _ => Some(QueueClass::L4s),
        }
    }

    pub fn set_class(&mut self, class: Option<QueueClass>) {
        self.0 = self.0 & Self::MARKED | class.map_or(0, |class| class as u32 + 1);
    }

    /// True only the first time, so that a packet counts once even if a change of law has it marked twice.
    #[inline]
    pub fn note_mark(&mut self) -> bool {
        let is_first = self.0 & Self::MARKED == 0;
        self.0 |= Self::MARKED;
        is_first
    }
}

/// The queue's length, integrated over time.
#[derive(Default)]
pub(crate) struct Occupancy {
    until: Instant,
    pub integral: u128,
    pub square_integral: u128,
}

impl Occupancy {
    /// Records that `packets` have waited from the last change until `now`.
    #[inline]
    pub fn extend(&mut self, now: Instant, packets: usize) {
        // A batch arrives at one time.
        if now > self.until {
            // No queue has 2³² packets.
            let (elapsed_ns, packets) = (u128::from(now.nanos_since(self.until)), u64::from(packets as u32));
            self.integral += elapsed_ns * u128::from(packets);
            self.square_integral += elapsed_ns * u128::from(packets * packets);
            self.until = now;
        }
    }
}

pub(crate) struct Queue<P> {
    waiting: VecDeque<Waiting<P>>,
    bytes: u64,
    limit: Limit,
    signalling: Signalling,
    rng: Rng,
    remainder: Remainder,
    pub policy: Policy,
    /// If there is one, it holds the packets and `policy` is at rest.
    pub managed: Option<Managed<P>>,
    pub occupancy: Occupancy,
}

impl<P: Packet> Queue<P> {
    pub fn new(
        limit: Limit,
        policy: Policy,
        managed: Option<Managed<P>>,
        signalling: Signalling,
        rng: Rng,
    ) -> Self {
        let (waiting, remainder, occupancy) = Default::default();
        Self { waiting, bytes: 0, limit, signalling, rng, remainder, policy, managed, occupancy }
    }

    pub fn reserve(&mut self, packets: usize) {
        match &mut self.managed {
            Some(managed) => managed.lanes.reserve(packets),
            None => self.waiting.reserve_exact(packets),
        }
    }

    /// Exchanges settings and law with `successor`, keeping the packets and the probability.
    pub fn adopt(&mut self, successor: &mut Self, link: &Arrival) {
        let before = self.probability(link.now);
        swap(&mut self.limit, &mut successor.limit);
        swap(&mut self.signalling, &mut successor.signalling);
        swap(&mut self.policy, &mut successor.policy);
        take_larger_ring(&mut self.waiting, &mut successor.waiting);
        swap(&mut self.managed, &mut successor.managed);
        if let (Some(managed), Some(earlier)) = (&mut self.managed, &successor.managed) {
            managed.discipline.inherit(&*earlier.discipline);
        }
        self.move_packets_from(successor.managed.as_mut());
        if let Policy::PerPacket(aqm) = &mut self.policy {
            aqm.resume(link, before);
        }
        if let Some(managed) = &mut self.managed {
            managed.start_at(link.now);
            managed.discipline.resume(&Handover { link, lanes: &managed.lanes.lanes, probability: before });
        }
        let amount = before.get() - self.law_probability(link.now).get();
        self.remainder = Remainder { amount, until: link.now.plus_nanos(Remainder::FADE_NS) };
    }

    /// Puts every packet where the present law keeps it. Each lane keeps its order.
    fn move_packets_from(&mut self, earlier: Option<&mut Managed<P>>) {
        if let Some(Managed { lanes, .. }) = earlier {
            for lane in 0..lanes.lanes.len() {
                while let Some(waiting) = lanes.pop(lane) {
                    match &mut self.managed {
                        Some(managed) => managed.inherit(waiting),
                        None => self.waiting.push_back(waiting),
                    }
                }
            }
        } else if let Some(managed) = &mut self.managed {
            self.waiting.drain(..).for_each(|waiting| managed.inherit(waiting));
        }
    }

    fn law_probability(&self, now: Instant) -> Probability {
        self.managed
            .as_ref()
            .map_or_else(|| self.policy.probability(), |managed| managed.discipline.probability(now))
    }

    pub fn probability(&self, now: Instant) -> Probability {
        self.remainder.add_to(self.law_probability(now), now)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.managed.as_ref().map_or(self.waiting.len(), |managed| managed.lanes.packets)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Does what [`admit`](Self::admit) would in the commonest case, a published probability and room in the buffer.
    #[inline(always)]
    pub fn draw_published(
        &mut self,
        now: Instant,
        packet: &mut P,
        wire_bytes: u32,
    ) -> Option<Result<bool, DropReason>> {
        let (&Policy::Published(probability), None) = (&self.policy, &self.managed) else { return None };
        if self.remainder.until > now || !self.has_room_for(wire_bytes) {
            return None;
        }
        let verdict = if probability.sample(&mut self.rng) { Verdict::Congested } else { Verdict::Pass };
        Some(self.signalling.apply(verdict, probability, true, packet))
    }

    /// Decides whether `packet` may enter. `Ok(true)` means that it was marked.
    ///
    /// `arrival` is lazy because only per-packet laws need it.
    #[inline]
    pub fn admit(
        &mut self,
        now: Instant,
        packet: &mut P,
        wire_bytes: u32,
        arrival: impl FnOnce(u64) -> Arrival,
    ) -> Result<bool, DropReason> {
        let (fits, signalling) = (self.has_room_for(wire_bytes), self.signalling);
        match &mut self.policy {
            policy @ (Policy::Published(_) | Policy::Priced(..)) => {
                if let Policy::Priced(level, udp_port) = *policy {
                    packet.add_price(udp_port, price::from_level(level));
                }
                let probability = self.remainder.add_to(policy.probability(), now);
                let verdict =
                    if probability.sample(&mut self.rng) { Verdict::Congested } else { Verdict::Pass };
                signalling.apply(verdict, probability, fits, packet)
            }
            Policy::PerPacket(aqm) => {
                let arrival = arrival(self.bytes);
                let verdict = match aqm.on_arrival(&arrival, &mut self.rng) {
                    Verdict::Pass if self.remainder.add_to(Probability::ZERO, now).sample(&mut self.rng) => {
                        Verdict::Congested
                    }
                    verdict => verdict,
                };
                let probability = self.remainder.add_to(aqm.probability(), now);
                let outcome = signalling.apply(verdict, probability, fits, packet);
                outcome.inspect_err(|&reason| aqm.on_drop(&arrival, reason))
            }
        }
    }

    #[inline(always)]
    pub fn push(&mut self, waiting: Waiting<P>) {
        self.occupancy.extend(waiting.since, self.waiting.len());
        self.bytes += u64::from(waiting.wire_bytes);
        push_back(&mut self.waiting, waiting);
    }

    #[inline]
    pub fn pop(&mut self, now: Instant) -> Option<Waiting<P>> {
        let head = self.waiting.pop_front()?;
        self.occupancy.extend(now, self.waiting.len() + 1);
        self.bytes -= u64::from(head.wire_bytes);
        Some(head)
    }

    #[inline]
    fn has_room_for(&self, wire_bytes: u32) -> bool {
        match self.limit {
            Limit::Packets(limit) => self.len() < limit,
            Limit::Bytes(limit) => self.bytes == 0 || self.bytes + u64::from(wire_bytes) <= limit,
        }
    }
}

/// Starts an empty ring again at its first slot. Left alone, it would creep through all the memory
/// reserved for it, and miss the cache all the way.
#[inline]
pub(crate) fn push_back<T>(ring: &mut VecDeque<T>, item: T) {
    if ring.is_empty() {
        ring.clear();
    }
    ring.push_back(item);
}

/// Moves into `spare` if that has more room, so that a link with new settings need not allocate.
pub(crate) fn take_larger_ring<T>(ring: &mut VecDeque<T>, spare: &mut VecDeque<T>) {
    if spare.capacity() > ring.capacity() {
        spare.append(ring);
        swap(ring, spare);
    }
}

impl Signalling {
    #[inline]
    pub fn may_mark(self, probability: Probability) -> bool {
        self.ecn && probability.get() <= self.drop_above
    }

    #[inline(always)]
    fn apply(
        self,
        verdict: Verdict,
        probability: Probability,
        fits: bool,
        packet: &mut impl Packet,
    ) -> Result<bool, DropReason> {
        packet.note_probability(probability);
        let marked = match verdict {
            Verdict::Pass => false,
            Verdict::Congested if self.may_mark(probability) && packet.mark() => true,
            Verdict::Congested | Verdict::Drop => return Err(DropReason::Aqm),
        };
        if fits { Ok(marked) } else { Err(DropReason::Overflow) }
    }
}

//! Turns what a queue received into whole packets, each with its egress port.

use std::hint::black_box;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use narrows_aqm::Instant;

use crate::datapath::frames::{Frame, Metadata, Pool};
use crate::datapath::offloads::LONGEST_PACKET_BYTES;
use crate::datapath::packet::{
    ETHERNET_HEADER_BYTES, Segments, TAGGED_HEADER_BYTES, hides_unfinished_checksum, is_ecn_capable,
    take_egress_tag, take_in,
};
use crate::datapath::port::Framing;
use crate::datapath::shared::PortState;

/// Batches are searched for tunnels this far apart, which costs next to nothing.
const INSPECTION_INTERVAL: Duration = Duration::from_millis(10);

pub(crate) struct Intake {
    port: usize,
    /// On a bridge. A router's XDP program tags each frame instead.
    fixed_egress: Option<usize>,
    /// Whether TCP packets above the MTU are merged segments.
    may_merge: bool,
    is_unpacked: bool,
    /// The start of a packet that comes in several chunks.
    chain: Vec<u8>,
    is_chain_too_long: bool,
    next_inspection: Instant,
}

impl Intake {
    pub fn new(port: usize, fixed_egress: Option<usize>, framing: Framing) -> Self {
        let may_merge = framing == Framing::RawOrMerged;
        let is_unpacked = framing == Framing::Unpacked;
        let chain = Vec::with_capacity(LONGEST_PACKET_BYTES);
        // Other ports are told which checksums to finish.
        let next_inspection = Instant::from_nanos(if is_unpacked { u64::MAX } else { 0 });
        Self { port, fixed_egress, may_merge, is_unpacked, chain, is_chain_too_long: false, next_inspection }
    }

    /// Now and then, looks for a tunnel whose inner checksum nobody will finish.
    #[inline]
    pub fn inspect(&mut self, now: Instant, batch: &[Frame], ports: &[PortState]) {
        if now >= self.next_inspection {
            self.look_for_tunnels(now, batch, &ports[self.port]);
        }
    }

    #[cold]
    fn look_for_tunnels(&mut self, now: Instant, batch: &[Frame], port: &PortState) {
        self.next_inspection = now + INSPECTION_INTERVAL;
        if batch.iter().any(|frame| hides_unfinished_checksum(frame.bytes())) {
            port.has_unfinished_tunnel.store(true, Relaxed);
        }
    }

    /// The commonest case, a bridge with whole packets: readies them where they lie, and gives their egress port.
    /// Otherwise it changes nothing, and the batch needs [`sort`](Self::sort).
    #[inline]
    pub(super) fn ready_in_place(
        &self,
        batch: &mut [Frame],
        survey: &Survey,
        ports: &[PortState],
    ) -> Option<usize> {
        let egress = self.fixed_egress.filter(|_| self.chain.is_empty())?;
        if self.is_unpacked {
            return Some(egress);
        }
        let longest_bytes = self.longest_whole_bytes(ports);
        let has_merged = self.may_merge && batch.iter().any(|frame| frame.len_bytes() > longest_bytes);
        if has_merged || survey.flags.is_continued() {
            return None;
        }
        batch.iter_mut().for_each(parse);
        Some(egress)
    }

    #[inline]
    fn longest_whole_bytes(&self, ports: &[PortState]) -> u32 {
        if self.may_merge { ports[self.port].mtu.load(Relaxed) + ETHERNET_HEADER_BYTES } else { u32::MAX }
    }

    /// Empties `batch` into `deliver`. A packet may begin in one batch and end in the next.
    #[inline]
    pub fn sort<'arena>(
        &mut self,
        batch: &mut Vec<Frame<'arena>>,
        ports: &[PortState],
        pool: &mut Pool<'arena>,
        mut deliver: impl FnMut(usize, Frame<'arena>, &mut Pool<'arena>),
    ) {
        let own = &ports[self.port];
        let longest_bytes = self.longest_whole_bytes(ports);
        for mut frame in batch.drain(..) {
            if !self.chain.is_empty() || frame.metadata().is_continued() || frame.len_bytes() > longest_bytes
            {
                self.gather(frame, ports, pool, &mut deliver);
            } else if let Some(egress) = self.egress_of(frame.bytes_mut(), ports) {
                parse(&mut frame);
                deliver(egress, frame, pool);
            } else {
                own.lost_arriving.fetch_add(1, Relaxed);
                pool.put(frame);
            }
        }
    }

    #[inline]
    fn egress_of(&self, frame: &mut [u8], ports: &[PortState]) -> Option<usize> {
        self.fixed_egress.or_else(|| take_egress_tag(frame).filter(|&egress| egress < ports.len()))
    }

    #[inline(never)]
    fn gather<'arena>(
        &mut self,
        part: Frame<'arena>,
        ports: &[PortState],
        pool: &mut Pool<'arena>,
        deliver: &mut impl FnMut(usize, Frame<'arena>, &mut Pool<'arena>),
    ) {
        self.is_chain_too_long |= self.chain.len() + part.bytes().len() > LONGEST_PACKET_BYTES;
        if !self.is_chain_too_long {
            self.chain.extend_from_slice(part.bytes());
        }
        let is_last = !part.metadata().is_continued();
        pool.put(part);
        if is_last {
            let mut packet = std::mem::take(&mut self.chain);
            let is_whole = !std::mem::take(&mut self.is_chain_too_long);
            let lost = if is_whole { self.pass_on(&mut packet, ports, pool, deliver) } else { 1 };
            ports[self.port].lost_arriving.fetch_add(lost, Relaxed);
            packet.clear();
            self.chain = packet;
        }
    }

    /// Copies a packet into one frame, or its segments into several, and says how many were lost.
    fn pass_on<'arena>(
        &self,
        packet: &mut [u8],
        ports: &[PortState],
        pool: &mut Pool<'arena>,
        deliver: &mut impl FnMut(usize, Frame<'arena>, &mut Pool<'arena>),
    ) -> u64 {
        let Some(egress) = self.egress_of(packet, ports) else { return 1 };
        let egress_mtu = ports[egress].mtu.load(Relaxed);
        let mtu = ports[self.port].mtu.load(Relaxed).min(egress_mtu);
        let Some(segments) = Segments::of(packet, mtu as usize).filter(|_| self.may_merge) else {
            if packet.len() > egress_mtu as usize + TAGGED_HEADER_BYTES {
                return 1;
            }
            let is_capable = take_in(packet);
            let Some(mut frame) = pool.copy(packet) else { return 1 };
            frame.add_metadata(Metadata::capable(is_capable));
            deliver(egress, frame, pool);
            return 0;
        };
        let mut lost = 0;
        for index in 0..segments.count() {
            match pool.take(segments.frame_bytes(index)) {
                Some(mut frame) => {
                    segments.write(index, frame.bytes_mut());
                    frame.add_metadata(Metadata::capable(is_ecn_capable(frame.bytes())));
                    deliver(egress, frame, pool);
                }
                None => lost += 1,
            }
        }
        lost
    }
}

/// What a first look at a batch shows.
pub(super) struct Survey {
    pub bytes: usize,
    /// The flags that any frame has.
    flags: Metadata,
}

impl Survey {
    /// It also brings the headers into the cache. Frames lie far apart, and touched in one short loop, their cache
    /// misses overlap.
    #[inline]
    pub fn of(batch: &[Frame]) -> Self {
        let mut survey = Self { bytes: 0, flags: Metadata::NONE };
        let mut first_bytes = 0;
        for frame in batch {
            survey.flags = survey.flags.union(frame.metadata());
            if let Some(first) = frame.bytes().first() {
                first_bytes ^= first;
                survey.bytes += frame.bytes().len();
            }
        }
        black_box(first_bytes);
        survey
    }
}

#[inline(always)]
fn parse(frame: &mut Frame) {
    let is_capable = take_in(frame.bytes_mut());
    frame.add_metadata(Metadata::capable(is_capable));
}

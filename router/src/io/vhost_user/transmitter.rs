//! Copies packets into the buffers that a guest offers.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use narrows_formats::budget::BATCH;
use narrows_formats::statistics::Unsent;
use nix::errno::Errno;
use virtio_bindings::virtio_net::{
    VIRTIO_NET_F_GUEST_CSUM, VIRTIO_NET_F_GUEST_TSO4, VIRTIO_NET_F_GUEST_TSO6, VIRTIO_NET_F_GUEST_USO4,
    VIRTIO_NET_F_GUEST_USO6, VIRTIO_NET_F_MRG_RXBUF,
};

use super::fault::Fault;
use super::handover::{HEADER_BYTES, Handover, MOST_QUEUE_PAIRS, Rings};
use super::ring::{Buffers, RingBatch};
use super::span::{Cursor, Span};
use crate::datapath::frames::{Frame, Loans, Pool};
use crate::datapath::offloads::{Merger, free_places};
use crate::datapath::packet::{Mergeable, VirtioHeader, flow_key};
use crate::datapath::port::Transmitter;

/// Frames wait this long for a queue that has no buffers. Then they are lost, so that the other queues go on.
const PATIENCE: Duration = Duration::from_millis(50);
/// A merged packet takes no more than this part of a ring, which a guest may let run low before it refills it.
const RING_PARTS: usize = 4;

pub(super) struct GuestTransmitter<'arena> {
    handover: Arc<Handover>,
    writer: Writer<'arena>,
}

struct Writer<'arena> {
    may_merge: bool,
    mtu: usize,
    merger: Merger,
    /// Whether the guest took merged packets, at the last look.
    merges: bool,
    /// By the guest's queue. Together they hold no more than a batch.
    backlogs: Vec<Backlog<'arena>>,
    unsent: Unsent,
}

/// Frames for one of the guest's queues.
struct Backlog<'arena> {
    frames: Vec<Frame<'arena>>,
    /// Since when the queue has taken nothing.
    blocked_since: Option<Instant>,
}

impl GuestTransmitter<'_> {
    pub fn new(handover: Arc<Handover>, may_merge: bool, mtu: u32) -> Self {
        let backlog = || Backlog { frames: Vec::with_capacity(BATCH), blocked_since: None };
        let writer = Writer {
            may_merge,
            mtu: mtu as usize,
            merger: Merger::new(),
            merges: false,
            backlogs: std::iter::repeat_with(backlog).take(MOST_QUEUE_PAIRS).collect(),
            unsent: Unsent::default(),
        };
        Self { handover, writer }
    }
}

impl<'arena> Transmitter<'arena> for GuestTransmitter<'arena> {
    fn room(&self) -> usize {
        BATCH - self.writer.unsent.pending as usize
    }

    fn send(&mut self, frames: &mut Vec<Frame<'arena>>, pool: &mut Pool<'arena>) -> Result<(), Errno> {
        let writer = &mut self.writer;
        writer.unsent.pending += frames.len() as u64;
        let Some(mut slot) = self.handover.to_guest.try_lock() else {
            writer.backlogs[0].frames.append(frames);
            return Ok(());
        };
        let Some(rings) = slot.as_mut().filter(|rings| rings.fault.is_none()) else {
            writer.backlogs[0].frames.append(frames);
            writer.lose_from(0, pool);
            return Ok(());
        };
        writer.steer(frames, rings.rings.len());
        match writer.write_rings(rings, pool) {
            // What is left over for a queue that has stopped.
            Ok(()) if writer.unsent.pending > 0 => writer.lose_from(rings.rings.len(), pool),
            Ok(()) => {}
            Err(fault) => self.handover.report(rings, fault),
        }
        Ok(())
    }

    fn merges(&self) -> bool {
        self.writer.merges
    }

    fn unsent(&self) -> Unsent {
        self.writer.unsent
    }

    fn frames_lent(&self) -> usize {
        self.writer.unsent.pending as usize
    }

    fn close(self: Box<Self>) -> Option<Loans<'arena>> {
        None
    }
}

impl<'arena> Writer<'arena> {
    /// A flow keeps to one queue, and so keeps its order.
    #[inline(always)]
    fn steer(&mut self, frames: &mut Vec<Frame<'arena>>, queues: usize) {
        if queues == 1 {
            return self.backlogs[0].frames.append(frames);
        }
        for frame in frames.drain(..) {
            let mut hasher = DefaultHasher::new();
            if let Some(flow) = flow_key(frame.bytes()) {
                (flow.source, flow.destination, flow.ports).hash(&mut hasher);
            }
            self.backlogs[hasher.finish() as usize % queues].frames.push(frame);
        }
    }

    #[cold]
    fn lose_from(&mut self, first_queue: usize, pool: &mut Pool<'arena>) {
        self.backlogs[first_queue..].iter_mut().for_each(|backlog| backlog.lose(&mut self.unsent, pool));
    }

    #[inline(always)]
    fn write_rings(&mut self, rings: &mut Rings, pool: &mut Pool<'arena>) -> Result<(), Fault> {
        let takes = |feature| self.may_merge && rings.has(VIRTIO_NET_F_GUEST_CSUM) && rings.has(feature);
        let mut far_end = Mergeable {
            tcp: [VIRTIO_NET_F_GUEST_TSO4, VIRTIO_NET_F_GUEST_TSO6].map(takes),
            udp: [VIRTIO_NET_F_GUEST_USO4, VIRTIO_NET_F_GUEST_USO6].map(takes),
            mtu: self.mtu,
            most_segments: usize::MAX,
        };
        self.merges = far_end.is_any();
        let may_span_chains = rings.has(VIRTIO_NET_F_MRG_RXBUF);
        for (ring, backlog) in rings.rings.iter_mut().zip(&mut self.backlogs) {
            if backlog.frames.is_empty() {
                continue;
            }
            if may_span_chains {
                far_end.most_segments = usize::from(ring.settings.size) / RING_PARTS;
            }
            let offered = ring.offered(&rings.memory, backlog.frames.len())?;
            let mut written = Written::default();
            if offered > 0 {
                let mut batch = ring.batch(&rings.memory);
                batch.prefetch(offered.min(backlog.frames.len()), true);
                written =
                    write_ring(&mut batch, may_span_chains, &mut backlog.frames, &mut self.merger, &far_end)?;
                rings.memory.check()?;
                batch.publish();
            }
            backlog.settle(written, &mut self.unsent, pool);
        }
        rings.memory.check()
    }
}

/// What became of a backlog.
#[derive(Default)]
struct Written {
    /// A bit for each frame that is finished with, by its place.
    done: u128,
    /// Those of them that no buffer could hold.
    too_long: u64,
}

impl<'arena> Backlog<'arena> {
    #[inline(always)]
    fn settle(&mut self, written: Written, unsent: &mut Unsent, pool: &mut Pool<'arena>) {
        let count = written.done.count_ones() as usize;
        unsent.pending -= count as u64;
        unsent.lost += written.too_long;
        if count > 0 {
            self.blocked_since = None;
            free_places(&mut self.frames, written.done, pool);
        } else if self.blocked_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
            self.lose(unsent, pool);
        }
    }

    fn lose(&mut self, unsent: &mut Unsent, pool: &mut Pool<'arena>) {
        unsent.pending -= self.frames.len() as u64;
        unsent.lost += self.frames.len() as u64;
        self.frames.drain(..).for_each(|frame| pool.put(frame));
    }
}

/// Writes packets until the guest has no buffers for the next.
#[inline(never)]
fn write_ring(
    ring: &mut RingBatch,
    may_span_chains: bool,
    frames: &mut [Frame],
    merger: &mut Merger,
    far_end: &Mergeable,
) -> Result<Written, Fault> {
    let mut buffers = Buffers::new();
    let mut written = Written::default();
    if let Some(packets) = merger.plan(frames, far_end) {
        for packet in packets {
            match reserve(ring, may_span_chains, packet.len_bytes, &mut buffers)? {
                Room::Chains(chains) => fill(&buffers, packet.description, chains, packet.parts(frames)),
                Room::TooSmall => written.too_long += u64::from(packet.members.count_ones()),
                Room::NotYet => break,
            }
            written.done |= packet.members;
        }
        return Ok(written);
    }
    let mut count = 0;
    for frame in frames.iter().map(Frame::bytes) {
        ring.prefetch_more(count as usize, frames.len(), true);
        let needed_bytes = HEADER_BYTES + frame.len();
        if let Some((chain, buffer)) =
            ring.next_single(true).filter(|(_, buffer)| buffer.len() >= needed_bytes)
        {
            fill(&[buffer], VirtioHeader::default(), 1, std::iter::once(frame));
            ring.complete(chain, needed_bytes);
        } else {
            match reserve(ring, may_span_chains, frame.len(), &mut buffers)? {
                Room::Chains(chains) => {
                    fill(&buffers, VirtioHeader::default(), chains, std::iter::once(frame))
                }
                Room::TooSmall => written.too_long += 1,
                Room::NotYet => break,
            }
        }
        count += 1;
    }
    written.done = u128::MAX.unbounded_shr(u128::BITS - count);
    Ok(written)
}

enum Room {
    Chains(u16),
    TooSmall,
    NotYet,
}

/// Takes chains for a packet, and makes `buffers` theirs.
#[inline(never)]
fn reserve<'memory>(
    ring: &mut RingBatch<'_, 'memory>,
    may_span_chains: bool,
    packet_bytes: usize,
    buffers: &mut Buffers<'memory>,
) -> Result<Room, Fault> {
    buffers.clear();
    let first = ring.next();
    let mut missing_bytes = HEADER_BYTES + packet_bytes;
    while let Some(chain) = ring.next_chain(true, buffers)? {
        if chain.len_bytes >= missing_bytes {
            ring.complete(chain, missing_bytes);
            return Ok(Room::Chains(ring.next().wrapping_sub(first)));
        }
        // Virtio 1.2, section 5.1.6.3.1.
        if chain.len_bytes < HEADER_BYTES {
            return Err(Fault::FalseLength);
        }
        if !may_span_chains {
            return Ok(Room::TooSmall);
        }
        ring.complete(chain, chain.len_bytes);
        missing_bytes -= chain.len_bytes;
    }
    ring.move_to(first);
    Ok(Room::NotYet)
}

#[inline(always)]
fn fill<'a>(buffers: &[Span], description: VirtioHeader, chains: u16, parts: impl Iterator<Item = &'a [u8]>) {
    let Some(mut cursor) = Cursor::new(buffers) else { return };
    // As whole words, because reading bytes back as one would wait for every store before it.
    let [start @ .., offset_low, offset_high] = description.0;
    let start = u64::from_le_bytes(start);
    let end = u32::from(offset_low) | u32::from(offset_high) << 8 | u32::from(chains) << 16;
    // A reused buffer often has this header already, and then its cache line can stay with the guest.
    let first = buffers[0];
    if first.len() >= HEADER_BYTES && (first.load(0), first.load(8)) == (start.to_le(), end.to_le()) {
        cursor.skip(HEADER_BYTES);
    } else {
        cursor.write(&start.to_le_bytes());
        cursor.write(&end.to_le_bytes());
    }
    parts.for_each(|part| _ = cursor.write(part));
}

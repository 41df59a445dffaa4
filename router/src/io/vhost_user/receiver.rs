//! Copies packets out of a guest at once, so that a long queue never holds its descriptors.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use narrows_formats::budget::BATCH;
use nix::sys::epoll::{EpollEvent, EpollTimeout};
use virtio_bindings::virtio_net::VIRTIO_NET_F_CSUM;

use super::fault::Fault;
use super::handover::{HEADER_BYTES, Handover, MOST_QUEUE_PAIRS, Rings};
use super::ring::{Buffers, Chain, RingBatch};
use super::span::{Cursor, Span};
use crate::datapath::frames::{Frame, Pool};
use crate::datapath::offloads::{Arrival, LONGEST_PACKET_BYTES, Unpacker};
use crate::datapath::packet::VirtioHeader;
use crate::datapath::port::{Receiver, Remains};

/// A long chain uses up a round's allowance as if it were a packet for every so many buffers.
const BUFFERS_FOR_A_PACKET: usize = 8;

/// It reads all of the guest's queues.
pub(super) struct GuestReceiver {
    handover: Arc<Handover>,
    reader: Reader,
}

struct Reader {
    unpacker: Unpacker,
    /// The rings take turns at being first.
    turn: usize,
    reads_headers: bool,
    /// The packets that this round may still look at, whether or not they come to anything.
    allowance: usize,
    lost: u64,
}

impl GuestReceiver {
    pub fn new(handover: Arc<Handover>, unpacker: Unpacker) -> Self {
        Self { handover, reader: Reader { unpacker, turn: 0, reads_headers: false, allowance: 0, lost: 0 } }
    }
}

impl Reader {
    #[inline(always)]
    fn read_rings<'arena>(
        &mut self,
        rings: &mut Rings,
        batch: &mut Vec<Frame<'arena>>,
        most: usize,
        pool: &mut Pool<'arena>,
    ) -> Result<(), Fault> {
        // Every offload needs this one. Without it the header is empty, and its cache line can stay with the guest.
        self.reads_headers = rings.has(VIRTIO_NET_F_CSUM);
        let Rings { memory, rings, .. } = rings;
        self.turn = if self.turn + 1 < rings.len() { self.turn + 1 } else { 0 };
        let (later, first) = rings.split_at_mut(self.turn);
        self.allowance = most;
        for ring in first.iter_mut().chain(later) {
            let wanted = most.saturating_sub(batch.len()).min(self.allowance);
            let count = ring.offered(memory, wanted.min(1))?.min(wanted);
            if count > 0 {
                ring.want_kicks(memory, false);
                let mut ring = ring.batch(memory);
                let outcome = self.read_ring(&mut ring, count, batch, most, pool);
                // Even before a fault, or a front end that reconnects would offer the same packets again.
                ring.publish();
                outcome?;
            }
        }
        memory.check()
    }

    /// Takes up to `count` packets, which have been offered.
    #[inline(never)]
    fn read_ring<'arena>(
        &mut self,
        ring: &mut RingBatch,
        count: usize,
        batch: &mut Vec<Frame<'arena>>,
        most: usize,
        pool: &mut Pool<'arena>,
    ) -> Result<(), Fault> {
        ring.prefetch(count, false);
        let mut buffers = Buffers::new();
        for done in 0..count {
            ring.prefetch_more(done, count, false);
            if let Some((chain, buffer)) = ring.next_single(false) {
                self.read_packet(&[buffer], chain, batch, pool)?;
                ring.complete(chain, 0);
            } else {
                buffers.clear();
                let Some(chain) = ring.next_chain(false, &mut buffers)? else { break };
                self.allowance = self.allowance.saturating_sub(buffers.len() / BUFFERS_FOR_A_PACKET);
                self.read_packet(&buffers, chain, batch, pool)?;
                ring.complete(chain, 0);
            }
            self.allowance = self.allowance.saturating_sub(1);
            if batch.len() >= most || self.allowance == 0 {
                break;
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn read_packet<'arena>(
        &mut self,
        buffers: &[Span],
        chain: Chain,
        batch: &mut Vec<Frame<'arena>>,
        pool: &mut Pool<'arena>,
    ) -> Result<(), Fault> {
        let len_bytes = chain.len_bytes.wrapping_sub(HEADER_BYTES);
        if len_bytes > LONGEST_PACKET_BYTES {
            return Err(Fault::FalseLength);
        }
        let mut header = VirtioHeader::default();
        if let Some(mut cursor) = Cursor::new(buffers).filter(|_| self.reads_headers) {
            cursor.read(&mut header.0);
        }
        if let Err(lost) = self.unpacker.unpack(header, &mut GuestPacket { buffers, len_bytes }, batch, pool)
        {
            self.lost += lost;
        }
        Ok(())
    }
}

impl<'arena> Receiver<'arena> for GuestReceiver {
    fn receive(&mut self, batch: &mut Vec<Frame<'arena>>, most: usize, pool: &mut Pool<'arena>) {
        let Some(mut slot) = self.handover.from_guest.try_lock() else { return };
        let Some(rings) = slot.as_mut().filter(|rings| rings.fault.is_none()) else { return };
        if let Err(fault) = self.reader.read_rings(rings, batch, most, pool) {
            if rings.memory.check().is_err() {
                // They may hold zeros for memory that has gone.
                self.reader.lost += batch.len() as u64;
                batch.drain(..).for_each(|frame| pool.put(frame));
            }
            self.handover.report(rings, fault);
        }
        if self.reader.lost > 0 {
            self.handover.count_lost(std::mem::take(&mut self.reader.lost));
        }
    }

    /// Each batch waits for the guest's core several times, whatever its size.
    fn batch_frames(&self, _mean_frame_bytes: usize) -> usize {
        BATCH
    }

    fn prepare_to_sleep(&mut self) -> bool {
        // Kicks are watched by their edges, so this forgets them without reading the front end's descriptors.
        let _ = self.handover.kicks.wait(&mut [EpollEvent::empty(); MOST_QUEUE_PAIRS], EpollTimeout::ZERO);
        let Some(mut slot) = self.handover.from_guest.try_lock() else { return false };
        let Some(Rings { memory, rings, fault: None, .. }) = slot.as_mut() else { return true };
        rings.iter_mut().all(|ring| {
            ring.want_kicks(memory, true);
            ring.offered(memory, 1) == Ok(0)
        })
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.handover.kicks.0.as_fd()
    }

    fn close(self: Box<Self>) -> Remains<'arena> {
        Remains::default()
    }
}

/// A packet behind its header.
struct GuestPacket<'a, 'memory> {
    buffers: &'a [Span<'memory>],
    len_bytes: usize,
}

impl Arrival for GuestPacket<'_, '_> {
    #[inline(always)]
    fn len_bytes(&self) -> usize {
        self.len_bytes
    }

    #[inline(always)]
    fn read_start(&mut self, start: &mut [u8]) -> bool {
        Cursor::new(self.buffers).is_some_and(|mut cursor| cursor.skip(HEADER_BYTES) && cursor.read(start))
    }

    #[inline(always)]
    fn read_payloads<'a>(
        &mut self,
        header_bytes: usize,
        mut payloads: impl Iterator<Item = &'a mut [u8]>,
    ) -> bool {
        let Some(mut cursor) = Cursor::new(self.buffers) else { return false };
        cursor.skip(HEADER_BYTES + header_bytes) && payloads.all(|payload| cursor.read(payload))
    }
}

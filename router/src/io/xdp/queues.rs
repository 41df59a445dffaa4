//! Moves frames through a port's rings.

use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use narrows_formats::budget::{BATCH, Geometry, TRANSMIT_RING};
use narrows_formats::statistics::Unsent;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv, send};

use super::hot_frames::HotFrames;
use super::socket::{ReceiveRings, Request, TransmitRings};
use crate::datapath::frames::{Depot, Frame, Loans, Metadata, Pool, Region};
use crate::datapath::port::{Receiver, Remains, Transmitter};

/// A driver that asks for frames, when there are no new ones, is woken once in this many rounds. Amazon's asks
/// after every pass.
const WAKE_ROUNDS: u32 = 256;
/// How many batches of a fill ring's next entries are kept hot.
const HOT_BATCHES: usize = 2;
/// Without its FCS. In zero-copy no driver pads, and Intel's and Mellanox's NICs cannot send under 18 bytes.
const SHORTEST_FRAME_BYTES: u32 = 60;

pub(super) struct XdpReceiver<'arena> {
    rings: ReceiveRings,
    loans: Loans<'arena>,
    /// Frames that the fill ring is short of.
    owed: usize,
    hot: Option<HotFrames>,
    /// The most frames that the worker last asked for.
    batch_frames: usize,
    chunk_mask: u64,
    busy_poll: bool,
    rounds_since_wake: u32,
}

impl<'arena> XdpReceiver<'arena> {
    pub fn new(rings: ReceiveRings, request: Request, region: Region<'arena>) -> Self {
        let chunk_mask = !(region.geometry().chunk_bytes as u64 - 1);
        Self {
            rings,
            loans: Loans::new(region),
            owed: request.fill_frames,
            hot: request.keeps_frames_hot.then(HotFrames::new),
            batch_frames: 0,
            chunk_mask,
            busy_poll: request.busy_poll,
            rounds_since_wake: 0,
        }
    }

    pub fn socket(&self) -> &Arc<OwnedFd> {
        &self.rings.socket
    }

    /// Tops the fill ring up, and says by how many frames.
    #[inline]
    pub fn stock(&mut self, pool: &mut Pool<'arena>) -> usize {
        let before = self.owed;
        let chunk_mask = self.chunk_mask;
        if let Some(hot) = self.hot.as_mut().filter(|_| before > 0) {
            let spare = hot.take_spare(self.owed.min(self.rings.fill.room()));
            self.owed -= self.rings.fill.produce(spare);
            let ahead = HOT_BATCHES * self.batch_frames;
            let (mut index, count) = hot.wanted(self.rings.receive.len(), ahead, self.rings.fill.end());
            let mut loans = self.loans.batch();
            for chunk in pool.take_chunks(count) {
                let offset = loans.lend(chunk) & chunk_mask;
                hot.note_exchange(index, [self.rings.fill.replace(index, offset), offset]);
                index = index.wrapping_add(1);
            }
        }
        while self.owed > 0 {
            // The kernel may be late in saying that it has taken entries.
            let chunks = pool.take_chunks(self.owed.min(self.rings.fill.room()));
            if chunks.len() == 0 {
                break;
            }
            let mut loans = self.loans.batch();
            self.owed -= self.rings.fill.produce(chunks.map(move |chunk| loans.lend(chunk) & chunk_mask));
        }
        before - self.owed
    }

    /// Frees the frames of a socket that could not be bound.
    pub fn unstock(self, depot: &Depot<'arena>) {
        // SAFETY: the socket closes here, and a bind that fails destroys the pool that its driver took frames from.
        unsafe { self.into_loans().recall() }.for_each(|frame| depot.put(frame));
    }

    pub fn into_loans(self) -> Loans<'arena> {
        self.loans
    }
}

impl<'arena> Receiver<'arena> for XdpReceiver<'arena> {
    fn receive(&mut self, batch: &mut Vec<Frame<'arena>>, most: usize, _pool: &mut Pool<'arena>) {
        let mut loans = self.loans.batch();
        self.batch_frames = most;
        self.owed += self.rings.receive.consume(most, |descriptors| {
            if let Some(hot) = &mut self.hot {
                descriptors
                    .clone()
                    .for_each(|descriptor| hot.note_received(descriptor.addr & self.chunk_mask));
            }
            for descriptor in descriptors {
                // SAFETY: the kernel gives up a frame by putting it in this ring.
                if let Some(mut frame) = unsafe { loans.redeem(descriptor.addr, descriptor.len as usize) } {
                    frame.add_metadata(Metadata::continued(descriptor.options & libc::XDP_PKT_CONTD != 0));
                    batch.push(frame);
                }
            }
        });
    }

    fn refill(&mut self, pool: &mut Pool<'arena>) {
        let has_new_frames = self.stock(pool) > 0;
        if !self.busy_poll && !self.rings.fill.needs_wakeup() {
            return;
        }
        self.rounds_since_wake += 1;
        if self.busy_poll || has_new_frames || self.rounds_since_wake >= WAKE_ROUNDS {
            self.rounds_since_wake = 0;
            // This runs the driver, or wakes one that ran out of frames. After a failure it is asked again.
            let _ = recv(self.rings.socket.as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT);
        }
    }

    fn frames_lent(&self) -> usize {
        self.loans.count()
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.rings.socket.as_fd()
    }

    fn close(mut self: Box<Self>) -> Remains<'arena> {
        let mut lost = 0;
        self.rings.receive.consume(usize::MAX, |entries| {
            lost = entries.filter(|entry| entry.options & libc::XDP_PKT_CONTD == 0).count() as u64
        });
        Remains { loans: Some(self.loans), lost }
    }
}

pub(super) struct XdpTransmitter<'arena> {
    rings: TransmitRings,
    loans: Loans<'arena>,
    region: Region<'arena>,
    is_zero_copy: bool,
    /// Frames of other lengths are padded, or lost.
    lengths: RangeInclusive<u32>,
    /// How many descriptors one frame may take.
    most_chunks: usize,
    /// Those of the frames that have not been completed.
    descriptors_out: usize,
    descriptors: Vec<libc::xdp_desc>,
    unsent: Unsent,
}

impl<'arena> XdpTransmitter<'arena> {
    pub fn new(rings: TransmitRings, request: Request, region: Region<'arena>) -> Self {
        let Geometry { chunk_bytes, jumbo_frames, .. } = region.geometry();
        let takes_jumbo = jumbo_frames > 0 && request.chains;
        let most_chunks = if takes_jumbo { Geometry::JUMBO_CHUNKS } else { 1 };
        // The kernel would skip a descriptor that is empty or too long, and keep its frame.
        let longest_bytes = (chunk_bytes * most_chunks) as u32;
        let lengths = match request.zero_copy {
            // Above its MTU, mlx5 would complete a frame without sending it.
            true => SHORTEST_FRAME_BYTES..=longest_bytes.min(request.longest_frame_bytes),
            false => 1..=longest_bytes,
        };
        Self {
            rings,
            loans: Loans::new(region),
            region,
            is_zero_copy: request.zero_copy,
            lengths,
            most_chunks,
            descriptors_out: 0,
            descriptors: Vec::with_capacity(BATCH * most_chunks),
            unsent: Unsent::default(),
        }
    }

    /// Empties `frames` into the ring.
    #[inline(always)]
    fn submit(&mut self, frames: &mut Vec<Frame<'arena>>, pool: &mut Pool<'arena>) {
        let shortest_bytes = *self.lengths.start();
        let longest_bytes = (*self.lengths.end()).min(self.region.geometry().chunk_bytes as u32);
        // A length outside the range makes one difference negative. Without a branch, the loop is short.
        let margins =
            |len_bytes: u32| len_bytes.wrapping_sub(shortest_bytes) | longest_bytes.wrapping_sub(len_bytes);
        if frames.iter().fold(0, |all, frame| all | margins(frame.len_bytes())).cast_signed() < 0 {
            frames.drain(..).for_each(|frame| self.describe(frame, pool));
            self.descriptors_out += self.rings.transmit.produce(self.descriptors.drain(..));
            return;
        }
        let mut loans = self.loans.batch();
        let describe = move |frame: Frame<'arena>| libc::xdp_desc {
            len: frame.len_bytes(),
            addr: loans.lend(frame),
            options: 0,
        };
        let count = self.rings.transmit.produce(frames.drain(..).map(describe));
        self.descriptors_out += count;
        self.unsent.pending += count as u64;
    }

    /// For a batch in which some frame is too short, too long, or in several chunks.
    #[inline(never)]
    fn describe(&mut self, mut frame: Frame<'arena>, pool: &mut Pool<'arena>) {
        if frame.len_bytes() < *self.lengths.start() && self.is_zero_copy {
            frame = self.region.pad(frame, SHORTEST_FRAME_BYTES as usize);
        }
        let (mut len, chunk_bytes) = (frame.len_bytes(), self.region.geometry().chunk_bytes as u32);
        if !self.lengths.contains(&len) {
            self.unsent.lost += 1;
            return pool.put(frame);
        }
        let mut addr = self.loans.batch().lend_chain(frame);
        while len > chunk_bytes {
            self.descriptors.push(libc::xdp_desc { addr, len: chunk_bytes, options: libc::XDP_PKT_CONTD });
            addr += u64::from(chunk_bytes);
            len -= chunk_bytes;
        }
        self.descriptors.push(libc::xdp_desc { addr, len, options: 0 });
        self.unsent.pending += 1;
    }

    /// Has the kernel send what is in the ring. In copy mode nothing leaves without this.
    #[inline]
    fn kick(&mut self) -> Result<(), Errno> {
        // A call ends at the first frame that the device refuses, or after 32 on an older kernel.
        let mut patience = BATCH / 32;
        while patience > 0 && self.rings.transmit.needs_wakeup() && self.rings.transmit.len() > 0 {
            match send(self.rings.socket.as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT) {
                Ok(_) => break,
                Err(Errno::EAGAIN | Errno::ENOBUFS | Errno::ENOMEM | Errno::EINTR) => patience -= 1,
                // A zero-copy driver is only busy, or waiting for its carrier.
                Err(Errno::EBUSY | Errno::ENETDOWN) if self.is_zero_copy => break,
                // In copy mode the frame is lost, yet completed.
                Err(Errno::EBUSY) => self.unsent.lost += 1,
                Err(errno) => return Err(errno),
            }
        }
        Ok(())
    }
}

impl<'arena> Transmitter<'arena> for XdpTransmitter<'arena> {
    fn room(&self) -> usize {
        // Before Linux 6.17, a frame could be completed before its slot was given back.
        let used = self.descriptors_out.max(self.rings.transmit.len());
        ((TRANSMIT_RING - used) / self.most_chunks).min(BATCH)
    }

    fn send(&mut self, frames: &mut Vec<Frame<'arena>>, pool: &mut Pool<'arena>) -> Result<(), Errno> {
        self.submit(frames, pool);
        let outcome = self.kick();
        let mut loans = self.loans.batch();
        let mut freed = 0;
        let completed = self.rings.completion.consume(self.descriptors_out, |offsets| {
            // SAFETY: a frame's chunks are completed in order, and only its last is on record.
            let frames = offsets.filter_map(|offset| unsafe { loans.redeem(offset, 0) });
            pool.put_batch(self.descriptors_out, frames.inspect(|_| freed += 1));
        });
        self.unsent.pending -= freed;
        self.descriptors_out -= completed;
        outcome
    }

    fn frames_lent(&self) -> usize {
        self.loans.count()
    }

    fn unsent(&self) -> Unsent {
        self.unsent
    }

    fn close(self: Box<Self>) -> Option<Loans<'arena>> {
        Some(self.loans)
    }
}

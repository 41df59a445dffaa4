//! Moves frames through a port's rings.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use narrows_aqm::Packet;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv, send};

use super::socket::{ReceiveRings, Request, TransmitRings};
use crate::frames::{Frame, Geometry, Loans, Notes, Pool, Region};
use crate::port::{BATCH, Receiver, Remains, TRANSMIT_RING, Transmitter, Unsent};

pub(super) struct XdpReceiver<'arena> {
    rings: ReceiveRings,
    loans: Loans<'arena>,
    /// Frames that the fill ring is short of.
    owed: usize,
    chunk_mask: u64,
    busy_poll: bool,
}

impl<'arena> XdpReceiver<'arena> {
    pub fn new(rings: ReceiveRings, request: Request, region: Region<'arena>) -> Self {
        let chunk_mask = !(region.geometry().chunk_bytes as u64 - 1);
        Self {
            rings,
            loans: Loans::new(region),
            owed: request.fill_frames,
            chunk_mask,
            busy_poll: request.busy_poll,
        }
    }
}

impl<'arena> Receiver<'arena> for XdpReceiver<'arena> {
    fn receive(&mut self, batch: &mut Vec<Frame<'arena>>, most: usize, _pool: &mut Pool<'arena>) {
        self.owed += self.rings.receive.consume(most, |descriptor| {
            // SAFETY: the kernel gives up a frame by putting it in this ring.
            if let Some(mut frame) = unsafe { self.loans.redeem(descriptor.addr, descriptor.len as usize) } {
                frame.add_notes(Notes::continued(descriptor.options & libc::XDP_PKT_CONTD != 0));
                batch.push(frame);
            }
        });
    }

    fn refill(&mut self, pool: &mut Pool<'arena>) {
        if self.owed > 0 {
            let offsets = std::iter::from_fn(|| Some(self.loans.lend(pool.take_chunk()?) & self.chunk_mask));
            self.owed -= self.rings.fill.produce(offsets.take(self.owed));
        }
        if self.busy_poll || self.rings.fill.needs_wakeup() {
            // This runs the driver, or wakes one that ran out of frames. It is asked again next round.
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
        self.rings
            .receive
            .consume(usize::MAX, |entry| lost += u64::from(entry.options & libc::XDP_PKT_CONTD == 0));
        Remains { loans: Some(self.loans), lost }
    }
}

pub(super) struct XdpTransmitter<'arena> {
    rings: TransmitRings,
    loans: Loans<'arena>,
    chunk_bytes: usize,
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
        let takes_jumbo = jumbo_frames > 0 && request.flags & libc::XDP_USE_SG != 0;
        let most_chunks = if takes_jumbo { Geometry::JUMBO_CHUNKS } else { 1 };
        Self {
            rings,
            loans: Loans::new(region),
            chunk_bytes,
            most_chunks,
            descriptors_out: 0,
            descriptors: Vec::with_capacity(BATCH * most_chunks),
            unsent: Unsent::default(),
        }
    }

    #[inline]
    fn describe(&mut self, frame: Frame<'arena>, pool: &mut Pool<'arena>) {
        let (mut len, chunk_bytes) = (frame.len_bytes(), self.chunk_bytes as u32);
        // The kernel would skip an invalid descriptor, and keep its frame.
        if len == 0 || len > chunk_bytes * self.most_chunks as u32 {
            self.unsent.lost += 1;
            return pool.put(frame);
        }
        let mut addr = self.loans.lend(frame);
        while len > chunk_bytes {
            self.descriptors.push(libc::xdp_desc { addr, len: chunk_bytes, options: libc::XDP_PKT_CONTD });
            (addr, len) = (addr + u64::from(chunk_bytes), len - chunk_bytes);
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
                Err(Errno::EBUSY | Errno::ENETDOWN) if self.rings.is_zero_copy => break,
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
        frames.drain(..).for_each(|frame| self.describe(frame, pool));
        self.descriptors_out += self.rings.transmit.produce(self.descriptors.drain(..));
        let outcome = self.kick();
        let completed = self.rings.completion.consume(self.descriptors_out, |offset| {
            // SAFETY: a frame's chunks are completed in order, and only its last is on record.
            if let Some(frame) = unsafe { self.loans.redeem(offset, 0) } {
                self.unsent.pending -= 1;
                pool.put(frame);
            }
        });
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

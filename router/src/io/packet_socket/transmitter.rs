//! Sends frames on a packet socket, merged where the device takes that.

use std::io::IoSlice;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;
use narrows_formats::budget::BATCH;
use narrows_formats::statistics::Unsent;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, sendmsg};

use crate::datapath::frames::{Frame, Loans, Pool};
use crate::datapath::offloads::{Merger, Outgoing, free_places};
use crate::datapath::packet::{Mergeable, Protocol, VirtioHeader};
use crate::datapath::port::Transmitter;

/// If so many merged packets in a row are refused, the device's offloads are off. One may only meet a full queue.
const REFUSALS_BEFORE_PAUSE: u32 = 8;
/// Then this many batches go without their kind.
const PAUSE_BATCHES: u32 = 1024;

pub(super) struct SocketTransmitter<'arena> {
    sender: Sender,
    merges: bool,
    merger: Merger,
    mtu: Arc<AtomicU32>,
    /// Frames that wait for room in the socket's buffer.
    backlog: Vec<Frame<'arena>>,
}

struct Sender {
    socket: OwnedFd,
    /// By [`Protocol`]: the batches until it is merged again.
    pauses: [u32; 2],
    /// Likewise: the merged packets refused since one was last taken.
    refusals: [u32; 2],
    /// A bit for each frame of the batch that was sent or lost.
    done: u128,
    lost: u64,
}

/// The device, or the host behind it, has not yet finished with what was sent before.
struct BufferFull;

impl SocketTransmitter<'_> {
    pub fn new(socket: OwnedFd, merges: bool, mtu: Arc<AtomicU32>) -> Self {
        let sender = Sender { socket, pauses: [0; 2], refusals: [0; 2], done: 0, lost: 0 };
        Self { sender, merges, merger: Merger::new(), mtu, backlog: Vec::with_capacity(BATCH) }
    }

    fn far_end(&self) -> Mergeable {
        let takes = |protocol: Protocol| [self.merges && self.sender.pauses[protocol as usize] == 0; 2];
        let mtu = self.mtu.load(Relaxed) as usize;
        Mergeable { tcp: takes(Protocol::Tcp), udp: takes(Protocol::Udp), mtu, most_segments: usize::MAX }
    }

    fn send_backlog(&mut self) -> Result<(), BufferFull> {
        let far_end = self.far_end();
        let Self { sender, merger, backlog, .. } = self;
        sender.pauses = sender.pauses.map(|batches| batches.saturating_sub(1));
        match merger.plan(backlog, &far_end) {
            Some(packets) => packets.iter().try_for_each(|packet| sender.send_packet(packet, backlog)),
            None => (0..backlog.len()).try_for_each(|place| sender.send_single(place, backlog)),
        }
    }
}

impl Sender {
    fn send_packet(&mut self, packet: &Outgoing, frames: &mut [Frame]) -> Result<(), BufferFull> {
        if let Some(merged) = packet.description.merged() {
            let kind = merged.protocol as usize;
            if self.send_parts(&packet.description, packet.parts(frames))? {
                self.refusals[kind] = 0;
                self.done |= packet.members;
                return Ok(());
            }
            // Past the qdisc, a packet that is refused is refused whole.
            self.refusals[kind] = self.refusals[kind].saturating_add(1);
            if self.refusals[kind] >= REFUSALS_BEFORE_PAUSE {
                self.pauses[kind] = PAUSE_BATCHES;
            }
        }
        packet.places().try_for_each(|place| self.send_single(place, frames))
    }

    #[inline]
    fn send_single(&mut self, place: usize, frames: &mut [Frame]) -> Result<(), BufferFull> {
        frames[place].finish_checksum();
        let is_sent = self.send_parts(&VirtioHeader::default(), std::iter::once(frames[place].bytes()))?;
        self.lost += u64::from(!is_sent);
        self.done |= 1 << place;
        Ok(())
    }

    /// False if the device refused it.
    #[inline]
    fn send_parts<'a>(
        &self,
        header: &'a VirtioHeader,
        parts: impl Iterator<Item = &'a [u8]>,
    ) -> Result<bool, BufferFull> {
        let mut message = ArrayVec::<_, { 1 + Outgoing::MOST_PARTS }>::new();
        message.push(IoSlice::new(&header.0));
        message.extend(parts.map(IoSlice::new));
        match sendmsg::<()>(self.socket.as_raw_fd(), &message, &[], MsgFlags::MSG_DONTWAIT, None) {
            Err(Errno::EAGAIN) => Err(BufferFull),
            outcome => Ok(outcome.is_ok()),
        }
    }
}

impl<'arena> Transmitter<'arena> for SocketTransmitter<'arena> {
    fn room(&self) -> usize {
        BATCH - self.backlog.len()
    }

    fn send(&mut self, frames: &mut Vec<Frame<'arena>>, pool: &mut Pool<'arena>) -> Result<(), Errno> {
        self.backlog.append(frames);
        let (Ok(()) | Err(BufferFull)) = self.send_backlog();
        free_places(&mut self.backlog, std::mem::take(&mut self.sender.done), pool);
        Ok(())
    }

    fn merges(&self) -> bool {
        self.merges && self.sender.pauses[Protocol::Tcp as usize] == 0
    }

    fn unsent(&self) -> Unsent {
        Unsent { pending: self.backlog.len() as u64, lost: self.sender.lost }
    }

    fn frames_lent(&self) -> usize {
        self.backlog.len()
    }

    fn free_waiting(&mut self, pool: &mut Pool<'arena>) {
        self.backlog.drain(..).for_each(|frame| pool.put(frame));
    }

    fn close(self: Box<Self>) -> Option<Loans<'arena>> {
        None
    }
}

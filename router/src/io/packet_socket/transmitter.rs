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
use crate::datapath::offloads::{Merger, Outgoing};
use crate::datapath::packet::{Mergeable, Protocol, VirtioHeader};
use crate::datapath::port::Transmitter;

/// After a merged packet is refused, this many batches go without its kind. The device's offloads may be off.
const BATCHES_AFTER_REFUSAL: u32 = 1024;

pub(super) struct SocketTransmitter {
    socket: OwnedFd,
    merges: bool,
    merger: Merger,
    mtu: Arc<AtomicU32>,
    /// By [`Protocol`]: the batches until it is merged again.
    pauses: [u32; 2],
    lost: u64,
}

impl SocketTransmitter {
    pub fn new(socket: OwnedFd, merges: bool, mtu: Arc<AtomicU32>) -> Self {
        Self { socket, merges, merger: Merger::new(), mtu, pauses: [0; 2], lost: 0 }
    }

    fn far_end(&self) -> Mergeable {
        let takes = |protocol: Protocol| [self.merges && self.pauses[protocol as usize] == 0; 2];
        let mtu = self.mtu.load(Relaxed) as usize;
        Mergeable { tcp: takes(Protocol::Tcp), udp: takes(Protocol::Udp), mtu, most_segments: usize::MAX }
    }
}

/// False if the device did not take it.
#[inline]
fn send_parts<'a>(socket: &OwnedFd, header: &'a VirtioHeader, parts: impl Iterator<Item = &'a [u8]>) -> bool {
    let mut message = ArrayVec::<_, { 1 + Outgoing::MOST_PARTS }>::new();
    message.push(IoSlice::new(&header.0));
    message.extend(parts.map(IoSlice::new));
    sendmsg::<()>(socket.as_raw_fd(), &message, &[], MsgFlags::MSG_DONTWAIT, None).is_ok()
}

#[inline]
fn send_single(socket: &OwnedFd, frame: &mut Frame) -> bool {
    frame.finish_checksum();
    send_parts(socket, &VirtioHeader::default(), std::iter::once(frame.bytes()))
}

impl<'arena> Transmitter<'arena> for SocketTransmitter {
    fn room(&self) -> usize {
        BATCH
    }

    fn send(&mut self, frames: &mut Vec<Frame<'arena>>, pool: &mut Pool<'arena>) -> Result<(), Errno> {
        let far_end = self.far_end();
        self.pauses = self.pauses.map(|batches| batches.saturating_sub(1));
        let Some(packets) = self.merger.plan(frames, &far_end) else {
            for mut frame in frames.drain(..) {
                self.lost += u64::from(!send_single(&self.socket, &mut frame));
                pool.put(frame);
            }
            return Ok(());
        };
        for packet in packets {
            if let Some(merged) = packet.description.merged() {
                if send_parts(&self.socket, &packet.description, packet.parts(frames)) {
                    continue;
                }
                // Past the qdisc, a packet that is refused is refused whole.
                self.pauses[merged.protocol as usize] = BATCHES_AFTER_REFUSAL;
            }
            for place in packet.places() {
                self.lost += u64::from(!send_single(&self.socket, &mut frames[place]));
            }
        }
        pool.put_batch(frames.len(), frames.drain(..));
        Ok(())
    }

    fn merges(&self) -> bool {
        self.merges
    }

    fn unsent(&self) -> Unsent {
        Unsent { pending: 0, lost: self.lost }
    }

    fn close(self: Box<Self>) -> Option<Loans<'arena>> {
        None
    }
}

//! The two halves of a port, as a worker sees them. None of these methods may allocate or block.

use std::io;
use std::os::fd::BorrowedFd;

use narrows_formats::budget::BATCH;
use narrows_formats::budget::MOST_PORTS;
use narrows_formats::statistics::Unsent;
use nix::errno::Errno;

use crate::datapath::frames::{Frame, Loans, Pool};
use crate::{Bypassed, RouterError};

/// Long batches save system calls, but the frames of one must stay in the cache until they are sent.
const BATCH_BYTES: usize = 48 * 1024;

/// Gives the frames that the kernel has dropped at one socket since it was last called.
pub(crate) type DropMeter = Box<dyn FnMut() -> io::Result<u64> + Send>;

/// Reads what a port's filter in the kernel has counted.
pub(crate) type FilterMeter = Box<dyn Fn() -> Result<FilterCounts, RouterError> + Send + Sync>;

#[derive(Default)]
pub(crate) struct FilterCounts {
    /// Frames that had no socket.
    pub unserved: u64,
    /// One more than the queue that the last came on.
    pub queues_seen: u64,
    /// Changes as frames are left to the kernel.
    pub passed: u64,
    /// By egress port.
    pub bypassed: [Bypassed; MOST_PORTS],
}

/// A port's sockets.
pub(crate) struct Bound<'arena> {
    /// One for each queue.
    pub receivers: Vec<Box<dyn Receiver<'arena> + 'arena>>,
    pub drop_meters: Vec<DropMeter>,
    pub transmitter: Box<dyn Transmitter<'arena> + 'arena>,
    pub is_zero_copy: bool,
    pub framing: Framing,
}

/// What a port's receivers give.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Framing {
    /// Packets as they came, in one chunk or in several.
    Raw,
    /// Likewise, and TCP above the MTU is merged segments.
    RawOrMerged,
    /// Wire packets that are ready for a link.
    Unpacked,
}

/// What a receiver leaves when it closes.
#[derive(Default)]
pub(crate) struct Remains<'arena> {
    pub loans: Option<Loans<'arena>>,
    /// Packets that had arrived, and were never read.
    pub lost: u64,
}

/// One receive queue.
pub(crate) trait Receiver<'arena>: Send {
    /// Appends up to `most` frames, which is no more than `BATCH`, and the rest of a merged packet that it has begun.
    fn receive(&mut self, batch: &mut Vec<Frame<'arena>>, most: usize, pool: &mut Pool<'arena>);

    /// Offers free frames for reception.
    fn refill(&mut self, _pool: &mut Pool<'arena>) {}

    /// How many frames of this size are best taken at once, up to [`BATCH`].
    fn batch_frames(&self, mean_frame_bytes: usize) -> usize {
        (BATCH_BYTES / mean_frame_bytes.max(1)).clamp(1, BATCH)
    }

    /// Called before the worker waits on the descriptor. False if it must not.
    fn prepare_to_sleep(&mut self) -> bool {
        true
    }

    /// Readable when a frame has arrived.
    fn descriptor(&self) -> BorrowedFd<'_>;

    /// The frames that the kernel has.
    fn frames_lent(&self) -> usize {
        0
    }

    fn close(self: Box<Self>) -> Remains<'arena>;
}

/// The sending half.
pub(crate) trait Transmitter<'arena>: Send {
    /// How many frames [`send`](Self::send) can take: no more than `BATCH`.
    fn room(&self) -> usize;

    /// Takes all the `frames`, and frees those that the device has finished with. After an error it must
    /// only be closed.
    fn send(&mut self, frames: &mut Vec<Frame<'arena>>, pool: &mut Pool<'arena>) -> Result<(), Errno>;

    /// Whether it may merge the frames that it is given together.
    fn merges(&self) -> bool {
        false
    }

    fn unsent(&self) -> Unsent;

    /// The frames that it has not freed.
    fn frames_lent(&self) -> usize {
        0
    }

    /// Before it is closed: frees the frames that it never gave to the kernel.
    fn free_waiting(&mut self, _pool: &mut Pool<'arena>) {}

    fn close(self: Box<Self>) -> Option<Loans<'arena>>;
}

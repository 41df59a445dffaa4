//! The two halves of a port, as a worker sees them. None of these methods may allocate or block.

use std::io;
use std::os::fd::BorrowedFd;

use nix::errno::Errno;

use crate::frames::{Frame, Loans, Pool};

/// The most frames taken from a queue, or given to a port, at a time.
pub(crate) const BATCH: usize = 128;
/// The most frames that may be on their way out.
pub(crate) const TRANSMIT_RING: usize = 512;

/// Gives the frames that the kernel has dropped at one socket since it was last called.
pub(crate) type DropMeter = Box<dyn FnMut() -> io::Result<u64> + Send>;

/// A port's sockets.
pub(crate) struct Bound<'arena> {
    /// One for each queue.
    pub receivers: Vec<Box<dyn Receiver<'arena> + 'arena>>,
    pub drop_meters: Vec<DropMeter>,
    pub transmitter: Box<dyn Transmitter<'arena> + 'arena>,
    pub is_zero_copy: bool,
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
    /// Appends up to `most` frames, which is no more than [`BATCH`].
    fn receive(&mut self, batch: &mut Vec<Frame<'arena>>, most: usize, pool: &mut Pool<'arena>);

    /// Offers free frames for reception.
    fn refill(&mut self, _pool: &mut Pool<'arena>) {}

    /// Readable when a frame has arrived.
    fn descriptor(&self) -> BorrowedFd<'_>;

    /// The frames that the kernel has.
    fn frames_lent(&self) -> usize {
        0
    }

    fn close(self: Box<Self>) -> Remains<'arena>;
}

/// What became of the frames given to a transmitter, other than being sent.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Unsent {
    /// Still on their way out.
    pub pending: u64,
    /// Refused by the device.
    pub lost: u64,
}

/// The sending half.
pub(crate) trait Transmitter<'arena>: Send {
    /// How many frames [`send`](Self::send) can take: no more than [`BATCH`].
    fn room(&self) -> usize;

    /// Takes all the `frames`, and frees those that the device has finished with. After an error it must
    /// only be closed.
    fn send(&mut self, frames: &mut Vec<Frame<'arena>>, pool: &mut Pool<'arena>) -> Result<(), Errno>;

    fn unsent(&self) -> Unsent;

    /// The frames that it has not freed.
    fn frames_lent(&self) -> usize {
        0
    }

    fn close(self: Box<Self>) -> Option<Loans<'arena>>;
}

//! The two halves of a port, as a worker sees them. None of these methods may allocate or block.

use std::os::fd::BorrowedFd;

use narrows_aqm::Packet;

use crate::RouterError;
use crate::interface::Interface;

/// The most frames taken from a port, or given to one, at a time.
pub(crate) const BATCH: usize = 128;
/// The most frames that may be on their way out.
pub(crate) const TRANSMIT_RING: usize = 512;

/// Counts the frames that have reached a port but not its worker.
pub(crate) type ReceiveLoss = Box<dyn Fn() -> Result<u64, RouterError>>;

/// One direction's ends.
pub(crate) struct Path<R, T> {
    pub egress: Interface,
    pub receiver: R,
    pub receive_loss: ReceiveLoss,
    pub link_frames: usize,
    pub transmitter: T,
}

/// The only handle to one frame's memory.
pub(crate) trait Frame: Packet {
    fn bytes_mut(&mut self) -> &mut [u8];
}

/// The receiving half. It owns the frames that are not in use.
pub(crate) trait Receiver {
    type Frame: Frame;

    /// Appends up to `most` frames, which is no more than [`BATCH`].
    fn receive(&mut self, batch: &mut Vec<Self::Frame>, most: usize);

    /// Takes back a frame that was sent or dropped.
    fn recycle(&mut self, frame: Self::Frame);

    /// Offers recycled frames for reception.
    fn refill(&mut self) {}

    /// Readable when a frame has arrived.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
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
pub(crate) trait Transmitter<F> {
    /// How many frames [`stage`](Self::stage) can take before the next flush.
    fn room(&self) -> usize;

    fn stage(&mut self, frame: F);

    /// Sends what is staged, and hands back the frames that the device has finished with.
    fn flush(&mut self, recycle: impl FnMut(F)) -> Result<(), RouterError>;

    fn unsent(&self) -> Unsent;
}

//! Ports on packet sockets: slower than AF_XDP, but open to an ordinary user in a user namespace.

#[allow(unsafe_code)]
mod ring;

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, getsockopt, send, sockopt};

use crate::budget::Budget;
use crate::heap_frame::HeapFrame;
use crate::interface::Interface;
use crate::port::{BATCH, Path, Receiver, Transmitter, Unsent};
use crate::{RouterError, syscalls};
use ring::{ReceiveRing, Received};

const ADDRESSES_BYTES: usize = 12;

/// The path to each of two interfaces from the other.
pub(crate) fn paths(
    interfaces: &[Interface],
    budget: &Budget,
) -> Result<Vec<Path<SocketReceiver, SocketTransmitter>>, RouterError> {
    let chunk_bytes = budget.chunk_bytes as usize;
    let (mut receivers, mut transmitters) = (Vec::new(), Vec::new());
    for (interface, lane) in interfaces.iter().zip(budget.lanes.iter().rev()) {
        let open = || {
            let ring = ReceiveRing::open(interface.index, lane.fill_frames, chunk_bytes)?;
            let (for_sending, for_counting) =
                (ring.socket().try_clone_to_owned()?, ring.socket().try_clone_to_owned()?);
            std::io::Result::Ok((
                ring,
                for_sending,
                for_counting,
                syscalls::hold_promiscuous(interface.index)?,
            ))
        };
        let (ring, socket, for_counting, promiscuous) =
            open().map_err(RouterError::system(format!("open a packet socket on `{}`", interface.name)))?;
        let free = HeapFrame::pool(lane.link_frames + 2 * BATCH, chunk_bytes);
        receivers.push((
            SocketReceiver { ring, free, lost: Arc::default(), _promiscuous: promiscuous },
            for_counting,
        ));
        transmitters.push(SocketTransmitter {
            name: interface.name.clone(),
            socket,
            staged: Vec::with_capacity(BATCH),
            lost: 0,
        });
    }
    let ends = receivers.into_iter().rev().zip(transmitters).zip(interfaces.iter().zip(&budget.lanes));
    let paths = ends.map(|(((receiver, socket), transmitter), (egress, lane))| {
        let lost = Arc::clone(&receiver.lost);
        let receive_loss = Box::new(move || {
            // The kernel resets its count as it is read.
            let dropped = syscalls::take_packet_drops(socket.as_fd())
                .map_err(RouterError::system("read a socket's counters"))?;
            // A port that went down leaves an error, which would keep a sleeping worker awake.
            let _ = getsockopt(&socket, sockopt::SocketError);
            Ok(lost.fetch_add(dropped, Relaxed) + dropped)
        });
        Path { egress: egress.clone(), receiver, receive_loss, link_frames: lane.link_frames, transmitter }
    });
    Ok(paths.collect())
}

pub(crate) struct SocketReceiver {
    ring: ReceiveRing,
    free: Vec<HeapFrame>,
    lost: Arc<AtomicU64>,
    _promiscuous: OwnedFd,
}

impl Receiver for SocketReceiver {
    type Frame = HeapFrame;

    fn receive(&mut self, batch: &mut Vec<HeapFrame>, most: usize) {
        let mut copy = |Received { bytes, tag }: Received| {
            let parts = bytes.and_then(|bytes| bytes.split_at_checked(ADDRESSES_BYTES));
            let Some(((addresses, rest), mut frame)) =
                parts.and_then(|parts| Some((parts, self.free.pop()?)))
            else {
                self.lost.fetch_add(1, Relaxed);
                return;
            };
            frame.0.clear();
            frame.0.extend_from_slice(addresses);
            frame.0.extend(tag.iter().flatten());
            frame.0.extend_from_slice(rest);
            batch.push(frame);
        };
        for _ in 0..most {
            if !self.ring.take(&mut copy) {
                break;
            }
        }
    }

    fn recycle(&mut self, frame: HeapFrame) {
        self.free.push(frame);
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.ring.socket())
    }
}

pub(crate) struct SocketTransmitter {
    name: String,
    socket: OwnedFd,
    staged: Vec<HeapFrame>,
    lost: u64,
}

impl Transmitter<HeapFrame> for SocketTransmitter {
    fn room(&self) -> usize {
        BATCH - self.staged.len()
    }

    fn stage(&mut self, frame: HeapFrame) {
        self.staged.push(frame);
    }

    fn flush(&mut self, mut recycle: impl FnMut(HeapFrame)) -> Result<(), RouterError> {
        let mut is_removed = false;
        for frame in self.staged.drain(..) {
            let outcome = send(self.socket.as_raw_fd(), &frame.0, MsgFlags::MSG_DONTWAIT);
            self.lost += u64::from(outcome.is_err());
            is_removed |= outcome == Err(Errno::ENXIO);
            recycle(frame);
        }
        if is_removed { Err(RouterError::InterfaceRemoved { name: self.name.clone() }) } else { Ok(()) }
    }

    fn unsent(&self) -> Unsent {
        Unsent { pending: 0, lost: self.lost }
    }
}

//! Ports on packet sockets: slower than AF_XDP, but open to an ordinary user in a user namespace.

#[allow(unsafe_code)]
mod ring;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, getsockopt, send, setsockopt, sockopt};

use crate::frames::{Frame, Geometry, Loans, Pool};
use crate::interface::Interface;
use crate::port::{BATCH, Bound, Receiver, Remains, TRANSMIT_RING, Transmitter, Unsent};
use crate::syscalls::get_option;
use ring::{ReceiveRing, Received};

const ADDRESSES_BYTES: usize = 12;

fn slot_bytes(geometry: Geometry) -> usize {
    geometry.longest_frame_bytes().next_power_of_two()
}

/// The memory of one port's ring.
pub(crate) fn kernel_bytes(geometry: Geometry, slots: usize) -> usize {
    slots * slot_bytes(geometry)
}

/// One socket serves all the interface's queues.
pub(crate) fn bind<'arena>(
    interface: &Interface,
    slots: usize,
    geometry: Geometry,
) -> io::Result<Bound<'arena>> {
    let ring = ReceiveRing::open(interface.index, slots, slot_bytes(geometry))?;
    let (socket, for_counting) = (ring.socket().try_clone_to_owned()?, ring.socket().try_clone_to_owned()?);
    // A NIC holds frames against this until it has sent them. Without privileges, the host's limit applies.
    let send_buffer_bytes = TRANSMIT_RING * slot_bytes(geometry);
    setsockopt(&socket, sockopt::SndBufForce, &send_buffer_bytes)
        .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &send_buffer_bytes))?;
    let receiver = SocketReceiver { ring, lost: Arc::default() };
    let lost = Arc::clone(&receiver.lost);
    let drop_meter = Box::new(move || {
        // The kernel resets `struct tpacket_stats` as it is read.
        let [_, dropped]: [u32; 2] =
            get_option(for_counting.as_fd(), libc::SOL_PACKET, libc::PACKET_STATISTICS)?;
        // A port that went down leaves an error, which would keep a sleeping worker awake.
        let _ = getsockopt(&for_counting, sockopt::SocketError);
        Ok(lost.swap(0, Relaxed) + u64::from(dropped))
    });
    Ok(Bound {
        receivers: vec![Box::new(receiver)],
        drop_meters: vec![drop_meter],
        transmitter: Box::new(SocketTransmitter { socket, lost: 0 }),
        is_zero_copy: false,
    })
}

struct SocketReceiver {
    ring: ReceiveRing,
    lost: Arc<AtomicU64>,
}

/// Copies a frame out of its slot, with its VLAN tag back in place.
fn copy<'arena>(Received { bytes, tag }: Received, pool: &mut Pool<'arena>) -> Option<Frame<'arena>> {
    let (addresses, rest) = bytes?.split_at_checked(ADDRESSES_BYTES)?;
    let tag = tag.as_slice().as_flattened();
    let mut frame = pool.take(addresses.len() + tag.len() + rest.len())?;
    let mut space = frame.bytes_mut();
    for part in [addresses, tag, rest] {
        space.split_off_mut(..part.len())?.copy_from_slice(part);
    }
    Some(frame)
}

impl<'arena> Receiver<'arena> for SocketReceiver {
    fn receive(&mut self, batch: &mut Vec<Frame<'arena>>, most: usize, pool: &mut Pool<'arena>) {
        let mut keep = |received: Received| match copy(received, pool) {
            Some(frame) => batch.push(frame),
            None => _ = self.lost.fetch_add(1, Relaxed),
        };
        for _ in 0..most {
            if !self.ring.take(&mut keep) {
                break;
            }
        }
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.ring.socket()
    }

    fn close(mut self: Box<Self>) -> Remains<'arena> {
        let unread = (0..self.ring.slots()).take_while(|_| self.ring.take(|_| {})).count();
        Remains { loans: None, lost: unread as u64 }
    }
}

struct SocketTransmitter {
    socket: OwnedFd,
    lost: u64,
}

impl<'arena> Transmitter<'arena> for SocketTransmitter {
    fn room(&self) -> usize {
        BATCH
    }

    fn send(&mut self, frames: &mut Vec<Frame<'arena>>, pool: &mut Pool<'arena>) -> Result<(), Errno> {
        for frame in frames.drain(..) {
            self.lost +=
                u64::from(send(self.socket.as_raw_fd(), frame.bytes(), MsgFlags::MSG_DONTWAIT).is_err());
            pool.put(frame);
        }
        Ok(())
    }

    fn unsent(&self) -> Unsent {
        Unsent { pending: 0, lost: self.lost }
    }

    fn close(self: Box<Self>) -> Option<Loans<'arena>> {
        None
    }
}

//! Ports on packet sockets: slower than AF_XDP, but open to an ordinary user in a user namespace.

#[allow(unsafe_code)]
mod ring;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use narrows_formats::budget::{BATCH, Device, Geometry, TRANSMIT_RING};
use narrows_formats::statistics::Unsent;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, getsockopt, send, setsockopt, sockopt};

use crate::datapath::frames::{Depot, Frame, Loans, Pool, Unreturned};
use crate::datapath::port::{Bound, Receiver, Remains, Transmitter};
use crate::io::driver::{Opened, PortDriver};
use crate::io::interface::Interface;
use crate::io::syscalls::get_option;
use crate::{Driver, RouterError};
use ring::{ReceiveRing, Received};

const ADDRESSES_BYTES: usize = 12;

struct PacketDriver;

pub(super) fn open() -> Opened {
    Opened { driver: Box::new(PacketDriver), filter: None }
}

impl PortDriver for PacketDriver {
    fn device(&self, interface: &Interface) -> Result<Device, RouterError> {
        Ok(Device { driver: Driver::Packet, mtu: interface.mtu, queues: 1, zero_copy_ring_frames: None })
    }

    fn bind<'arena>(
        &mut self,
        interface: &Interface,
        _device: Device,
        fill_frames: usize,
        depot: &Depot<'arena>,
        _unreturned: &mut Unreturned<'arena>,
    ) -> Result<Bound<'arena>, RouterError> {
        let failure = RouterError::system(format!("open a packet socket on `{}`", interface.name));
        bind(interface, fill_frames, depot.region.geometry()).map_err(failure)
    }

    fn may_see_merged_segments(&self, _interface: &Interface) -> bool {
        true
    }
}

/// One socket serves all the interface's queues.
fn bind<'arena>(interface: &Interface, slots: usize, geometry: Geometry) -> io::Result<Bound<'arena>> {
    let ring = ReceiveRing::open(interface.index, slots, geometry.packet_slot_bytes())?;
    let (socket, for_counting) = (ring.socket().try_clone_to_owned()?, ring.socket().try_clone_to_owned()?);
    // A NIC holds frames against this until it has sent them. Without privileges, the host's limit applies.
    let send_buffer_bytes = TRANSMIT_RING * geometry.packet_slot_bytes();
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

//! Makes and binds a port's AF_XDP sockets.
//!
//! Each port registers the arena as a UMEM of its own. So one may be zero-copy while another copies,
//! and one may be bound again while the others go on, yet a frame moves between them as an offset.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use nix::sys::socket::{setsockopt, sockopt};

use super::ring::{Entry, Layout, Ring};
use crate::frames::Region;
use crate::port::{BATCH, TRANSMIT_RING};
use crate::syscalls::{bind_to, get_option, register_umem, set_option, xdp_socket};

/// From `linux/if_xdp.h`, since Linux 6.17.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
/// From `asm-generic/socket.h`.
const SO_PREFER_BUSY_POLL: i32 = 69;
const SO_BUSY_POLL_BUDGET: i32 = 70;
const BUSY_POLL_US: i32 = 20;
/// A NIC holds copied frames against this until it has sent them.
const SEND_BUFFER_BYTES: usize = TRANSMIT_RING * 4096;

/// A ring's socket option, the offset that maps it, and its place in `struct xdp_mmap_offsets`.
struct Kind(i32, u64, usize);
const RECEIVE: Kind = Kind(libc::XDP_RX_RING, 0, 0);
const TRANSMIT: Kind = Kind(libc::XDP_TX_RING, 0x8000_0000, 1);
const FILL: Kind = Kind(libc::XDP_UMEM_FILL_RING, 0x1_0000_0000, 2);
const COMPLETION: Kind = Kind(libc::XDP_UMEM_COMPLETION_RING, 0x1_8000_0000, 3);

#[derive(Clone, Copy)]
pub(super) struct Request {
    pub index: u32,
    pub queues: u32,
    pub fill_frames: usize,
    /// `XDP_COPY`, `XDP_USE_SG`, both or neither.
    pub flags: u16,
    pub busy_poll: bool,
}

pub(super) struct ReceiveRings {
    pub socket: Arc<OwnedFd>,
    pub receive: Ring<libc::xdp_desc>,
    pub fill: Ring<u64>,
}

pub(super) struct TransmitRings {
    pub socket: OwnedFd,
    pub transmit: Ring<libc::xdp_desc>,
    pub completion: Ring<u64>,
    pub is_zero_copy: bool,
}

/// A socket for each receive queue, and one for sending.
pub(super) fn bind(request: Request, region: Region) -> io::Result<(Vec<ReceiveRings>, TransmitRings)> {
    let owner = Socket::open()?;
    register_umem(owner.0.as_fd(), region)?;
    let (first, completion) = owner.receive_on(0, request, None)?;
    let mut queues = vec![first];
    for queue in 1..request.queues {
        queues.push(Socket::open()?.receive_on(queue, request, Some(&queues[0].socket))?.0);
    }
    // Apart, because waiting on a socket also sends for it, and hides the errors that tell of lost frames.
    let sender = Socket::open()?;
    let transmit = sender.ring(TRANSMIT, TRANSMIT_RING)?;
    sender.bind(0, request, Some(&queues[0].socket))?;
    // Both only save time, so a kernel that refuses them is no obstacle.
    let _ = set_option(sender.0.as_fd(), libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &(TRANSMIT_RING as u32));
    let _ = setsockopt(&sender.0, sockopt::SndBufForce, &SEND_BUFFER_BYTES);
    let [options]: [u32; 1] = get_option(sender.0.as_fd(), libc::SOL_XDP, libc::XDP_OPTIONS)?;
    let is_zero_copy = options & libc::XDP_OPTIONS_ZEROCOPY != 0;
    Ok((queues, TransmitRings { socket: sender.0, transmit, completion, is_zero_copy }))
}

/// Frames dropped so far for want of a buffer or of room in the ring, or for being too long.
pub(super) fn receive_drops(socket: &OwnedFd) -> io::Result<u64> {
    let [dropped, _, _, ring_full, _, _]: [u64; 6] =
        get_option(socket.as_fd(), libc::SOL_XDP, libc::XDP_STATISTICS)?;
    Ok(dropped + ring_full)
}

struct Socket(OwnedFd);

impl Socket {
    fn open() -> io::Result<Self> {
        xdp_socket().map(Self)
    }

    /// The completion ring belongs to the queue, and serves whichever socket sends on it.
    fn receive_on(
        self,
        queue: u32,
        request: Request,
        owner: Option<&OwnedFd>,
    ) -> io::Result<(ReceiveRings, Ring<u64>)> {
        let (receive, fill) =
            (self.ring(RECEIVE, request.fill_frames)?, self.ring(FILL, request.fill_frames)?);
        let completion = self.ring(COMPLETION, TRANSMIT_RING)?;
        self.bind(queue, request, owner)?;
        Ok((ReceiveRings { socket: Arc::new(self.0), receive, fill }, completion))
    }

    fn ring<T: Entry>(
        &self,
        Kind(option, page_offset, place): Kind,
        least_entries: usize,
    ) -> io::Result<Ring<T>> {
        let size = least_entries.next_power_of_two() as u32;
        set_option(self.0.as_fd(), libc::SOL_XDP, option, &size)?;
        let offsets: [u64; 16] = get_option(self.0.as_fd(), libc::SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        let [producer, consumer, entries, flags] = offsets.as_chunks().0[place].map(|offset| offset as usize);
        Ring::map(self.0.as_fd(), page_offset, Layout { producer, consumer, entries, flags }, size)
    }

    fn bind(&self, queue: u32, request: Request, owner: Option<&OwnedFd>) -> io::Result<()> {
        if request.busy_poll {
            for (option, value) in [
                (SO_PREFER_BUSY_POLL, 1),
                (libc::SO_BUSY_POLL, BUSY_POLL_US),
                (SO_BUSY_POLL_BUDGET, BATCH as i32),
            ] {
                set_option(self.0.as_fd(), libc::SOL_SOCKET, option, &value)?;
            }
        }
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            // A socket that shares a UMEM inherits its owner's flags.
            sxdp_flags: if owner.is_some() {
                libc::XDP_SHARED_UMEM
            } else {
                libc::XDP_USE_NEED_WAKEUP | request.flags
            },
            sxdp_ifindex: request.index,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: owner.map_or(0, |owner| owner.as_raw_fd() as u32),
        };
        Ok(bind_to(self.0.as_fd(), &address)?)
    }
}

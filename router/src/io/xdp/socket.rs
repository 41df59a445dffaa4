//! One AF_XDP socket: its options, its rings and its address.
//!
//! Each port registers the arena as a UMEM of its own. So one may be zero-copy while another copies,
//! and one may be bound again while the others go on, yet a frame moves between them as an offset.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use narrows_formats::budget::{BATCH, TRANSMIT_RING};
use nix::errno::Errno;
use nix::sys::socket::{setsockopt, sockopt};

use super::ring::{Entry, Layout, Ring};
use crate::datapath::frames::Region;
use crate::io::syscalls::{bind_to, get_option, register_umem, set_option, xdp_socket};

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

#[derive(Clone, Copy, Default)]
pub(super) struct Request {
    pub index: u32,
    pub fill_frames: usize,
    pub zero_copy: bool,
    /// Whether a frame may span several chunks.
    pub chains: bool,
    /// That a zero-copy driver will send.
    pub longest_frame_bytes: u32,
    pub keeps_frames_hot: bool,
    pub busy_poll: bool,
    pub polls_to_wake: bool,
}

pub(super) type CompletionRing = Ring<u64>;

pub(super) struct ReceiveRings {
    pub socket: Arc<OwnedFd>,
    pub receive: Ring<libc::xdp_desc>,
    pub fill: Ring<u64>,
}

pub(super) struct TransmitRings {
    pub socket: OwnedFd,
    pub transmit: Ring<libc::xdp_desc>,
    pub completion: CompletionRing,
}

/// Frames dropped so far for want of a buffer or of room in the ring, or for being too long.
pub(super) fn receive_drops(socket: &OwnedFd) -> io::Result<u64> {
    let [dropped, _, _, ring_full, _, _]: [u64; 6] =
        get_option(socket.as_fd(), libc::SOL_XDP, libc::XDP_STATISTICS)?;
    Ok(dropped + ring_full)
}

/// A socket that has no rings yet.
pub(super) struct Socket(OwnedFd);

impl Socket {
    pub fn open() -> io::Result<Self> {
        xdp_socket().map(Self)
    }

    pub fn register(&self, region: Region) -> io::Result<()> {
        register_umem(self.0.as_fd(), region)
    }

    /// Never for the sending socket: `send` would then run only the driver's receiving half, and not wake
    /// the other.
    pub fn prefer_busy_poll(&self) -> io::Result<()> {
        [(SO_PREFER_BUSY_POLL, 1), (libc::SO_BUSY_POLL, BUSY_POLL_US), (SO_BUSY_POLL_BUDGET, BATCH as i32)]
            .iter()
            .try_for_each(|(option, value)| set_option(self.0.as_fd(), libc::SOL_SOCKET, *option, value))
    }

    /// Makes each `recv` run the driver's receiving half once. Interrupts stay on.
    pub fn poll_to_wake(&self) {
        // A kernel built without busy polling is left with the driver's own wake-up.
        let _ = set_option(self.0.as_fd(), libc::SOL_SOCKET, libc::SO_BUSY_POLL, &BUSY_POLL_US);
    }

    /// The receive ring has room for every frame that is lent, because Intel's drivers mishandle a full one.
    pub fn into_receive_rings(self, request: Request) -> io::Result<(ReceiveRings, CompletionRing)> {
        let receive = self.ring(RECEIVE, request.fill_frames)?;
        let fill = self.ring(FILL, request.fill_frames)?;
        let completion = self.ring(COMPLETION, TRANSMIT_RING)?;
        Ok((ReceiveRings { socket: Arc::new(self.0), receive, fill }, completion))
    }

    pub fn into_transmit_rings(self, completion: CompletionRing) -> io::Result<TransmitRings> {
        let transmit = self.ring(TRANSMIT, TRANSMIT_RING)?;
        // Both only save time, so a kernel that refuses them is no obstacle.
        let _ = set_option(self.0.as_fd(), libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &(TRANSMIT_RING as u32));
        let _ = setsockopt(&self.0, sockopt::SndBufForce, &SEND_BUFFER_BYTES);
        Ok(TransmitRings { socket: self.0, transmit, completion })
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
}

/// A socket that shares its `owner`'s memory inherits its mode too.
pub(super) fn bind(
    socket: &OwnedFd,
    queue: u32,
    request: Request,
    owner: Option<&Arc<OwnedFd>>,
) -> Result<(), Errno> {
    let copying = if request.zero_copy { libc::XDP_ZEROCOPY } else { libc::XDP_COPY };
    let chaining = if request.chains { libc::XDP_USE_SG } else { 0 };
    let own_flags = libc::XDP_USE_NEED_WAKEUP | copying | chaining;
    let address = libc::sockaddr_xdp {
        sxdp_family: libc::AF_XDP as u16,
        sxdp_flags: if owner.is_some() { libc::XDP_SHARED_UMEM } else { own_flags },
        sxdp_ifindex: request.index,
        sxdp_queue_id: queue,
        sxdp_shared_umem_fd: owner.map_or(0, |owner| owner.as_raw_fd() as u32),
    };
    bind_to(socket.as_fd(), &address)
}

//! The system calls that no safe wrapper covers.

use std::io;
use std::mem::size_of;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

/// From `linux/if_xdp.h`, since Linux 6.17.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
const ETHTOOL_GCHANNELS: u32 = 0x3c;

/// Keeps an interface promiscuous for as long as the returned descriptor is open.
pub fn hold_promiscuous(index: u32) -> io::Result<OwnedFd> {
    // With no protocol, the socket receives nothing.
    let holder = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
    let request = libc::packet_mreq {
        mr_ifindex: index as i32,
        mr_type: libc::PACKET_MR_PROMISC as u16,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    set_option(holder.as_fd(), libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request)?;
    Ok(holder)
}

/// An interface's active queues.
pub struct Channels {
    pub receive_only: u32,
    pub combined: u32,
}

pub fn channels(name: &str) -> io::Result<Channels> {
    // `struct ethtool_channels`: the command, four maxima, then rx, tx, other and combined.
    let mut words = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    let any_socket = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    // SAFETY: the name ends in a zero, and `words` is as large as the struct that the command fills.
    match Errno::result(unsafe { libc::ioctl(any_socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) })
    {
        Ok(_) => Ok(Channels { receive_only: words[5], combined: words[8] }),
        // Should such a driver have more queues, the XDP program counts their frames as lost.
        Err(Errno::EOPNOTSUPP) => Ok(Channels { receive_only: 0, combined: 1 }),
        Err(errno) => Err(errno.into()),
    }
}

/// Lets one call send up to `frames` instead of 32.
pub fn set_transmit_budget(socket: BorrowedFd, frames: u32) -> io::Result<()> {
    set_option(socket, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &frames)
}

pub fn is_zero_copy(socket: BorrowedFd) -> io::Result<bool> {
    // `struct xdp_options` is one 32-bit word.
    let [a, b, c, d, ..] = get_option(socket, libc::SOL_XDP, libc::XDP_OPTIONS)?[0].to_ne_bytes();
    Ok(u32::from_ne_bytes([a, b, c, d]) & libc::XDP_OPTIONS_ZEROCOPY != 0)
}

/// Frames dropped for want of a buffer or of room in the ring, or for being too long.
pub fn receive_drops(socket: BorrowedFd) -> io::Result<u64> {
    // `struct xdp_statistics`.
    let [dropped, _, _, ring_full, _, _] = get_option(socket, libc::SOL_XDP, libc::XDP_STATISTICS)?;
    Ok(dropped + ring_full)
}

/// The frames that a packet socket has had no room for since the last call.
pub fn take_packet_drops(socket: BorrowedFd) -> io::Result<u64> {
    // `struct tpacket_stats` is two 32-bit words: packets, then drops.
    let [.., a, b, c, d] = get_option(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS)?[0].to_ne_bytes();
    Ok(u32::from_ne_bytes([a, b, c, d]).into())
}

fn get_option(socket: BorrowedFd, level: i32, option: i32) -> io::Result<[u64; 6]> {
    let mut value = [0; 6];
    let mut length = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, and any bytes are valid integers.
    Errno::result(unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, option, value.as_mut_ptr().cast(), &mut length)
    })?;
    Ok(value)
}

pub fn set_option<T>(socket: BorrowedFd, level: i32, option: i32, value: &T) -> io::Result<()> {
    let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel only reads, and no more than the `length` bytes that `value` has.
    Errno::result(unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, pointer, length) })?;
    Ok(())
}

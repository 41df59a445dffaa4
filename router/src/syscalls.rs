//! The system calls that no safe wrapper covers.

use std::io;
use std::mem::size_of;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use nix::sys::time::TimeSpec;

use crate::frames::Region;

pub fn xdp_socket() -> io::Result<OwnedFd> {
    // SAFETY: the call takes no pointers, and the descriptor that it returns is new and has no other owner.
    unsafe {
        let descriptor = Errno::result(libc::socket(libc::AF_XDP, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0))?;
        Ok(OwnedFd::from_raw_fd(descriptor))
    }
}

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

/// Runs an ethtool command whose struct is `words`, the first of which names it.
///
/// # Safety
/// `words` is as large as that command's struct.
unsafe fn ethtool<const N: usize>(name: &str, mut words: [u32; N]) -> io::Result<[u32; N]> {
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    let any_socket = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    // SAFETY: the name ends in a zero, and the caller vouches for the size.
    Errno::result(unsafe { libc::ioctl(any_socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) })?;
    Ok(words)
}

/// An interface's active receive queues. A driver that does not say counts as having one.
pub fn receive_queues(name: &str) -> io::Result<u32> {
    const GET_CHANNELS: u32 = 0x3c;
    // SAFETY: `struct ethtool_channels` is the command, four maxima, then rx, tx, other and combined.
    match unsafe { ethtool(name, [GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0]) } {
        Ok([.., receive_only, _, _, combined]) => Ok((receive_only + combined).max(1)),
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(1),
        Err(error) => Err(error),
    }
}

pub fn driver_name(name: &str) -> io::Result<String> {
    const GET_DRIVER_INFO: u32 = 0x03;
    let mut words = [0; 49];
    words[0] = GET_DRIVER_INFO;
    // SAFETY: `struct ethtool_drvinfo` has 196 bytes. The driver's name is the 32 after the command.
    let words = unsafe { ethtool(name, words) }?;
    let bytes = words[1..9].iter().flat_map(|word| word.to_ne_bytes()).take_while(|&byte| byte != 0);
    Ok(bytes.map(char::from).collect())
}

/// The offloads that change what XDP sees.
#[derive(Clone, Copy, Debug, Default)]
pub struct Offloads {
    pub gro: bool,
    pub lro: bool,
    pub strips_vlan: bool,
}

pub fn offloads(name: &str) -> io::Result<Offloads> {
    const GET_FLAGS: u32 = 0x25;
    const GET_GRO: u32 = 0x2b;
    const FLAG_RXVLAN: u32 = 1 << 8;
    const FLAG_LRO: u32 = 1 << 15;
    // SAFETY: both commands take `struct ethtool_value`, which is the command and one word.
    let ([_, flags], [_, gro]) = unsafe { (ethtool(name, [GET_FLAGS, 0])?, ethtool(name, [GET_GRO, 0])?) };
    Ok(Offloads { gro: gro != 0, lro: flags & FLAG_LRO != 0, strips_vlan: flags & FLAG_RXVLAN != 0 })
}

/// Waits until one of `descriptors` is readable, for at most `timeout`. A signal ends the wait too.
///
/// Unlike nix's, its list borrows nothing, so a worker need not build one each time.
pub fn wait_readable(descriptors: &mut [libc::pollfd], timeout: Duration) -> Result<(), Errno> {
    let (timeout, count) = (TimeSpec::from(timeout), descriptors.len() as libc::nfds_t);
    // SAFETY: the kernel writes only inside the list. A descriptor that has closed is reported, not used.
    match Errno::result(unsafe {
        libc::ppoll(descriptors.as_mut_ptr(), count, timeout.as_ref(), std::ptr::null())
    }) {
        Ok(_) | Err(Errno::EINTR) => Ok(()),
        Err(errno) => Err(errno),
    }
}

/// `address` is a `sockaddr` of the socket's family.
pub fn bind_to<T>(socket: BorrowedFd, address: &T) -> Result<(), Errno> {
    let (pointer, length) = (std::ptr::from_ref(address).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel only reads, and no more than the `length` bytes that `address` has.
    Errno::result(unsafe { libc::bind(socket.as_raw_fd(), pointer, length) }).map(drop)
}

/// An integer, for which any bytes are a valid value.
pub trait Word: Copy + Default {}
impl Word for u32 {}
impl Word for u64 {}

/// Reads an option that is a struct of integers of one size.
pub fn get_option<W: Word, const N: usize>(
    socket: BorrowedFd,
    level: i32,
    option: i32,
) -> io::Result<[W; N]> {
    let mut value = [W::default(); N];
    let mut length = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, and any bytes are valid integers.
    Errno::result(unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, option, value.as_mut_ptr().cast(), &mut length)
    })?;
    Ok(value)
}

/// An option's value that holds no address, which the kernel could follow.
pub trait Plain {}
impl Plain for i32 {}
impl Plain for u32 {}
impl Plain for libc::packet_mreq {}
impl Plain for libc::tpacket_req {}

pub fn set_option<T: Plain>(socket: BorrowedFd, level: i32, option: i32, value: &T) -> io::Result<()> {
    // SAFETY: `value` is plain.
    unsafe { set_any_option(socket, level, option, value) }
}

/// Makes the arena an AF_XDP socket's memory.
pub fn register_umem(socket: BorrowedFd, region: Region) -> io::Result<()> {
    let geometry = region.geometry();
    let umem = libc::xdp_umem_reg {
        addr: region.address(),
        len: geometry.bytes() as u64,
        chunk_size: geometry.chunk_bytes as u32,
        headroom: 0,
        flags: 0,
        tx_metadata_len: 0,
    };
    // SAFETY: the kernel pins these pages, and touches only the chunks that `Loans` has lent to it.
    unsafe { set_any_option(socket, libc::SOL_XDP, libc::XDP_UMEM_REG, &umem) }
}

/// # Safety
/// The kernel may use whatever memory `value` points to.
unsafe fn set_any_option<T>(socket: BorrowedFd, level: i32, option: i32, value: &T) -> io::Result<()> {
    let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads no more than the `length` bytes that `value` has. The caller answers for the rest.
    Errno::result(unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, pointer, length) })?;
    Ok(())
}

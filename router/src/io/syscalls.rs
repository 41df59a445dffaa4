//! The system calls that no safe wrapper covers.

use std::io;
use std::mem::size_of;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use nix::sys::time::TimeSpec;

use crate::datapath::frames::Region;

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
unsafe fn ethtool<W: AsMut<[u32]>>(name: &str, mut words: W) -> io::Result<W> {
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut().as_mut_ptr().cast() },
    };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    let any_socket = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    // SAFETY: the name ends in a zero, and the caller vouches for the size.
    Errno::result(unsafe { libc::ioctl(any_socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) })?;
    Ok(words)
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Channels {
    /// Those in use.
    pub receive_queues: u32,
    pub most_combined: u32,
}

pub fn channels(name: &str) -> io::Result<Channels> {
    const GET_CHANNELS: u32 = 0x3c;
    // SAFETY: `struct ethtool_channels` is the command, then rx, tx, other and combined: first the maxima.
    let [.., most_combined, receive_only, _, _, combined] =
        unsafe { ethtool(name, [GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0]) }?;
    Ok(Channels { receive_queues: receive_only + combined, most_combined })
}

pub fn receive_ring_entries(name: &str) -> io::Result<u32> {
    const GET_RING_PARAMETERS: u32 = 0x10;
    // SAFETY: `struct ethtool_ringparam` is the command, then rx, mini, jumbo and tx: first the maxima.
    let [.., receive, _, _, _] = unsafe { ethtool(name, [GET_RING_PARAMETERS, 0, 0, 0, 0, 0, 0, 0, 0]) }?;
    Ok(receive)
}

/// One of the counts that `ethtool -S` shows.
pub fn driver_statistic(name: &str, statistic: &str) -> io::Result<u64> {
    const GET_STRINGS: u32 = 0x1b;
    const GET_STATISTICS: u32 = 0x1d;
    const STATISTICS_SET: u32 = 1;
    const NAME_WORDS: usize = 8;
    // The kernel writes as many as there are by then, so leave room for a driver that gains queues.
    let room = 4 * driver_info(name)?[45] as usize + 4096;
    let request = |header: &[u32], words_each: usize| [header, &vec![0; room * words_each]].concat();
    // SAFETY: `struct ethtool_gstrings` is the command, the set, the count, and 32 bytes for each name.
    let names = unsafe { ethtool(name, request(&[GET_STRINGS, STATISTICS_SET, 0], NAME_WORDS)) }?;
    // SAFETY: `struct ethtool_stats` is the command, the count, and 8 bytes for each value.
    let values = unsafe { ethtool(name, request(&[GET_STATISTICS, 0], 2)) }?;
    let mut all = names[3..].chunks(NAME_WORDS).zip(values[2..].as_chunks::<2>().0);
    let (_, value) = all.find(|(name, _)| c_string(name) == statistic).ok_or(io::ErrorKind::NotFound)?;
    let [first, second] = value.map(u64::from);
    Ok(if cfg!(target_endian = "little") { second << 32 | first } else { first << 32 | second })
}

pub fn driver_name(name: &str) -> io::Result<String> {
    Ok(c_string(&driver_info(name)?[1..9]))
}

/// `struct ethtool_drvinfo`. Words 1 to 8 are the driver's name, and word 45 counts its statistics.
fn driver_info(name: &str) -> io::Result<[u32; 49]> {
    const GET_DRIVER_INFO: u32 = 0x03;
    let mut words = [0; 49];
    words[0] = GET_DRIVER_INFO;
    // SAFETY: the struct has 196 bytes.
    unsafe { ethtool(name, words) }
}

fn c_string(words: &[u32]) -> String {
    words.iter().flat_map(|word| word.to_ne_bytes()).take_while(|&byte| byte != 0).map(char::from).collect()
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

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn a_drivers_statistic_is_found_by_name() {
        // The test runs itself again, in a namespace that has a pair of veths.
        if driver_name("near").is_err() {
            let script = r#"ip link add near index 7 type veth peer name far index 70000 && exec "$@""#;
            let mut command = Command::new("unshare");
            command.args(["--map-root-user", "--net", "sh", "-c", script, "sh"]);
            command.arg(std::env::current_exe().unwrap()).arg("a_drivers_statistic_is_found_by_name");
            let output = command.output().unwrap();
            return assert!(output.status.success(), "{output:?}");
        }
        assert_eq!(driver_statistic("near", "peer_ifindex").unwrap(), 70_000);
        assert_eq!(driver_statistic("near", "rx_queue_0_drops").unwrap(), 0);
        assert_eq!(driver_statistic("near", "peer").unwrap_err().kind(), io::ErrorKind::NotFound);
    }
}

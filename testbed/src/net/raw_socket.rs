//! Sends and receives whole Ethernet frames.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, SystemTime};

use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{
    AddressFamily, ControlMessageOwned, MsgFlags, SockFlag, SockProtocol, SockType, bind, recvmsg, send,
    setsockopt, socket, sockopt,
};
use nix::sys::time::{TimeSpec, TimeVal};

use super::Namespace;

const RECEIVE_BUFFER_BYTES: usize = 64 << 20;

/// A packet socket on one interface.
#[derive(Debug)]
pub struct RawSocket(OwnedFd);

impl RawSocket {
    /// A socket that only sends.
    pub fn sender(namespace: &Namespace, interface: &str) -> io::Result<Self> {
        Self::open(namespace, interface, None)
    }

    /// A socket that sees every frame, and waits up to `patience` for each.
    pub fn listener(namespace: &Namespace, interface: &str, patience: Duration) -> io::Result<Self> {
        let listener = Self::open(namespace, interface, Some(SockProtocol::EthAll))?;
        let timeout = TimeVal::new(patience.as_secs() as _, patience.subsec_micros() as _);
        setsockopt(&listener.0, sockopt::ReceiveTimeout, &timeout)?;
        setsockopt(&listener.0, sockopt::RcvBufForce, &RECEIVE_BUFFER_BYTES)?;
        setsockopt(&listener.0, sockopt::ReceiveTimestampns, &true)?;
        Ok(listener)
    }

    fn open(namespace: &Namespace, interface: &str, protocol: Option<SockProtocol>) -> io::Result<Self> {
        namespace.run(|| {
            let mut entries = getifaddrs()?.filter(|entry| entry.interface_name == interface);
            let address =
                entries.find_map(|entry| entry.address?.as_link_addr().copied()).ok_or(Errno::ENODEV)?;
            let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol)?;
            bind(socket.as_raw_fd(), &address)?;
            Ok(Self(socket))
        })
    }

    /// Sends one frame.
    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        send(self.0.as_raw_fd(), frame, MsgFlags::empty())?;
        Ok(())
    }

    /// The next frame's length and the kernel's time for its arrival, or `None` if none came.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<Option<(usize, SystemTime)>> {
        receive_stamped(self.0.as_fd(), buffer)
    }
}

/// A datagram from a socket that has timestamps on, or `None` if there is none.
pub(crate) fn receive_stamped(
    socket: BorrowedFd,
    buffer: &mut [u8],
) -> io::Result<Option<(usize, SystemTime)>> {
    let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(TimeSpec));
    let message = match recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty()) {
        Err(Errno::EAGAIN) => return Ok(None),
        outcome => outcome?,
    };
    match message.cmsgs()?.next() {
        Some(ControlMessageOwned::ScmTimestampns(time)) => {
            Ok(Some((message.bytes, SystemTime::UNIX_EPOCH + Duration::from(time))))
        }
        _ => Err(io::Error::other("a frame came without its time")),
    }
}

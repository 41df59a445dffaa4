//! Sends and receives whole Ethernet frames.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, SystemTime};

use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, bind, recvmsg, send, sendmmsg, setsockopt, sockopt,
};
use nix::sys::time::{TimeSpec, TimeVal};
use socket2::{Domain, SockRef, Socket, Type};

use super::Namespace;

const RECEIVE_BUFFER_BYTES: usize = 64 << 20;

/// A packet socket on one interface.
#[derive(Debug)]
pub struct RawSocket(OwnedFd);

impl RawSocket {
    /// A socket that only sends.
    pub fn sender(namespace: &Namespace, interface: &str) -> io::Result<Self> {
        Self::open(namespace, interface, 0)
    }

    /// A socket that sees every frame, and waits up to `patience` for each.
    pub fn listener(namespace: &Namespace, interface: &str, patience: Duration) -> io::Result<Self> {
        let listener = Self::open(namespace, interface, libc::ETH_P_ALL as u16)?.stamped()?;
        let timeout = TimeVal::new(patience.as_secs() as _, patience.subsec_micros() as _);
        setsockopt(&listener.0, sockopt::ReceiveTimeout, &timeout)?;
        Ok(listener)
    }

    /// A socket that keeps the frames of one EtherType, and never waits.
    pub(crate) fn collector(namespace: &Namespace, interface: &str, ether_type: u16) -> io::Result<Self> {
        let collector = Self::open(namespace, interface, ether_type)?.stamped()?;
        SockRef::from(&collector.0).set_nonblocking(true)?;
        Ok(collector)
    }

    /// A socket that sees every frame but its own, and needs no privilege beyond its namespace.
    pub(crate) fn tap(namespace: &Namespace, interface: &str) -> io::Result<Socket> {
        let socket = Socket::from(Self::open(namespace, interface, libc::ETH_P_ALL as u16)?.0);
        socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        Ok(socket)
    }

    fn stamped(self) -> io::Result<Self> {
        setsockopt(&self.0, sockopt::RcvBufForce, &RECEIVE_BUFFER_BYTES)?;
        setsockopt(&self.0, sockopt::ReceiveTimestampns, &true)?;
        Ok(self)
    }

    fn open(namespace: &Namespace, interface: &str, ether_type: u16) -> io::Result<Self> {
        namespace.run(|| {
            let mut entries = getifaddrs()?.filter(|entry| entry.interface_name == interface);
            let address =
                entries.find_map(|entry| entry.address?.as_link_addr().copied()).ok_or(Errno::ENODEV)?;
            let socket = OwnedFd::from(Socket::new(
                Domain::PACKET,
                Type::RAW,
                Some(i32::from(ether_type.to_be()).into()),
            )?);
            bind(socket.as_raw_fd(), &address)?;
            Ok(Self(socket))
        })
    }

    pub(crate) fn never_block(&self) -> io::Result<()> {
        Ok(setsockopt(&self.0, sockopt::SndBufForce, &(1 << 29))?)
    }

    /// Sends one frame.
    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        send(self.0.as_raw_fd(), frame, MsgFlags::empty())?;
        Ok(())
    }

    /// Sends frames until one is refused. Says how many were tried, and how many of those were taken.
    pub(crate) fn send_batch(&self, frames: &[&[u8]]) -> io::Result<(u64, u64)> {
        let parts = Vec::from_iter(frames.iter().map(|frame| [IoSlice::new(frame)]));
        let (mut headers, addresses) =
            (MultiHeaders::<()>::preallocate(frames.len(), None), vec![None; frames.len()]);
        let taken = match sendmmsg(self.0.as_raw_fd(), &mut headers, &parts, addresses, [], MsgFlags::empty())
        {
            Err(Errno::ENOBUFS) => 0,
            outcome => outcome?.count(),
        };
        Ok((frames.len().min(taken + 1) as u64, taken as u64))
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
        // An interface that was down says so once.
        Err(Errno::EAGAIN | Errno::ENETDOWN) => return Ok(None),
        outcome => outcome?,
    };
    match message.cmsgs()?.next() {
        Some(ControlMessageOwned::ScmTimestampns(time)) => {
            Ok(Some((message.bytes, SystemTime::UNIX_EPOCH + Duration::from(time))))
        }
        _ => Err(io::Error::other("a frame came without its time")),
    }
}

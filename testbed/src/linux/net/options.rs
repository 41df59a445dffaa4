//! A socket option that nix does not have.

use nix::{getsockopt_impl, setsockopt_impl, sockopt_impl};

sockopt_impl!(
    /// In bytes of payload a second.
    MaxPacingRate,
    Both,
    libc::SOL_SOCKET,
    libc::SO_MAX_PACING_RATE,
    usize
);

/// What has been written to a connection, and has yet to reach its other end.
pub(crate) fn unacknowledged_bytes(stream: &std::net::TcpStream) -> std::io::Result<libc::c_int> {
    let mut bytes: libc::c_int = 0;
    // SAFETY: on a socket this request is SIOCOUTQ, which writes one int.
    let status =
        unsafe { libc::ioctl(std::os::fd::AsRawFd::as_raw_fd(stream), libc::TIOCOUTQ, &raw mut bytes) };
    Ok(nix::Error::result(status).map(|_| bytes)?)
}

//! A Unix socket that only its owner may connect to, unless it is shared with a group.

use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, lchown};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use nix::fcntl::AT_FDCWD;
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};
use nix::sys::stat::{FchmodatFlags, Mode, fchmod, fchmodat};
use nix::unistd::Group;

const OWNER_ONLY: Mode = Mode::S_IRUSR.union(Mode::S_IWUSR);

/// Dropping it removes the file.
pub(crate) struct Listener {
    pub socket: UnixListener,
    path: PathBuf,
    inode: u64,
}

impl Listener {
    /// Replaces a socket that nothing listens on, and no other file.
    pub fn bind(path: &Path) -> io::Result<Self> {
        match fs::symlink_metadata(path)
            .map(|found| found.file_type().is_socket().then(|| UnixStream::connect(path)))
        {
            Err(_)
                if path.parent().is_some_and(|folder| !folder.as_os_str().is_empty() && !folder.exists()) =>
            {
                let hint =
                    if path.iter().any(|part| part == "~") { ", and `~` is not expanded here" } else { "" };
                return Err(io::Error::new(
                    io::ErrorKind::NotFound,
                    format!("there is no such folder{hint}"),
                ));
            }
            Err(_) => {}
            Ok(None) => return Err(io::Error::other("it exists, and is not a socket")),
            Ok(Some(Ok(_))) => return Err(io::Error::other("another program listens there")),
            Ok(Some(Err(error))) if error.kind() != io::ErrorKind::ConnectionRefused => {
                return Err(io::Error::new(
                    error.kind(),
                    format!("a socket that cannot be tried is in the way: {error}"),
                ));
            }
            Ok(Some(Err(_))) => fs::remove_file(path)?,
        }
        let listener = socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
        // The file takes the socket's mode, so it is never open to others, even for a moment.
        fchmod(&listener, OWNER_ONLY)?;
        socket::bind(listener.as_raw_fd(), &UnixAddr::new(path)?)?;
        socket::listen(&listener, Backlog::MAXCONN)?;
        Ok(Self { socket: listener.into(), path: path.to_owned(), inode: fs::symlink_metadata(path)?.ino() })
    }

    /// Opens it to a group, given by name or number.
    pub fn share_with(&self, group: &str) -> io::Result<()> {
        let refuse = |reason: &dyn fmt::Display| {
            io::Error::other(format!("it cannot be given to the group `{}`: {reason}", group.escape_debug()))
        };
        let named = Group::from_name(group).ok().flatten().map(|found| found.gid.as_raw());
        let id = named.or_else(|| group.parse().ok()).ok_or_else(|| refuse(&"there is no such group"))?;
        lchown(&self.path, None, Some(id))
            .map_err(|error| refuse(&format_args!("{error}; the router's user must be in it")))?;
        let mode = OWNER_ONLY | Mode::S_IRGRP | Mode::S_IWGRP;
        fchmodat(AT_FDCWD, &self.path, mode, FchmodatFlags::NoFollowSymlink).map_err(|errno| refuse(&errno))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|found| found.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

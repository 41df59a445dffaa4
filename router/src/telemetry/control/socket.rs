//! The router's end of its control socket.

use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr, sockopt};
use nix::sys::stat::{Mode, fchmod};
use nix::unistd::geteuid;

use super::protocol::{Reply, read_line, write_line};
use super::settings::Settings;
use crate::telemetry::serving::{DeadlineReader, PATIENCE, serve};

/// Dropping it removes the file.
pub struct ControlSocket {
    listener: UnixListener,
    path: PathBuf,
    inode: u64,
}

impl ControlSocket {
    /// Replaces a socket that nothing listens on, and no other file.
    pub fn bind(path: &Path) -> io::Result<Self> {
        let refuse = |reason: &dyn std::fmt::Display| {
            io::Error::other(format!("cannot listen at {}: {reason}", path.display()))
        };
        match fs::symlink_metadata(path)
            .map(|found| found.file_type().is_socket().then(|| UnixStream::connect(path)))
        {
            Err(_) => {}
            Ok(None) => return Err(refuse(&"it exists, and is not a socket")),
            Ok(Some(Ok(_))) => return Err(refuse(&"another program listens there")),
            Ok(Some(Err(error))) if error.kind() != io::ErrorKind::ConnectionRefused => {
                return Err(refuse(&error));
            }
            Ok(Some(Err(_))) => fs::remove_file(path).map_err(|error| refuse(&error))?,
        }
        let listen = || -> io::Result<_> {
            let listener =
                socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
            // The file takes the socket's mode, so it is never open to others, even for a moment.
            fchmod(&listener, Mode::S_IRUSR | Mode::S_IWUSR)?;
            socket::bind(listener.as_raw_fd(), &UnixAddr::new(path)?)?;
            socket::listen(&listener, Backlog::MAXCONN)?;
            Ok(Self {
                listener: listener.into(),
                path: path.to_owned(),
                inode: fs::symlink_metadata(path)?.ino(),
            })
        };
        listen().map_err(|error| refuse(&error))
    }

    pub fn serve(&self, settings: Arc<Settings>) -> io::Result<()> {
        let listener = self.listener.try_clone()?;
        serve(move || Ok(listener.accept()?.0), move |stream| answer(&stream, &settings));
        Ok(())
    }
}

fn answer(stream: &UnixStream, settings: &Settings) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let user = socket::getsockopt(stream, sockopt::PeerCredentials)?.uid();
    let reply = match read_line(DeadlineReader::new(stream)) {
        _ if user != 0 && user != geteuid().as_raw() => {
            Reply::Failed("only the router's own user may control it".to_owned())
        }
        Ok(request) => settings.answer(request),
        Err(error) => Reply::Refused(format!("that is not a request: {error}")),
    };
    write_line(stream, &reply)
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|found| found.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

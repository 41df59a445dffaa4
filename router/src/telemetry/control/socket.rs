//! The router's end of its control socket.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;

use nix::sys::socket::{self, sockopt};
use nix::unistd::{Uid, geteuid};

use super::protocol::{Reply, read_line, write_line};
use super::settings::Settings;
use crate::io::listener::Listener;
use crate::telemetry::serving::{DeadlineReader, PATIENCE, serve};

/// Stands for a shell's socket. That is an abstract one, so only the shell's own namespaces have it, and it leaves no file.
pub const SHELL_SOCKET: &str = "@narrows-shell";

fn shell_address() -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(&SHELL_SOCKET[1..])
}

pub fn connect(socket: &Path) -> io::Result<UnixStream> {
    if socket == Path::new(SHELL_SOCKET) {
        UnixStream::connect_addr(&shell_address()?)
    } else {
        UnixStream::connect(socket)
    }
}

/// Serves [`SHELL_SOCKET`] in this thread's network namespace, to `user` as well as to the router's own.
pub fn serve_shell(settings: Arc<Settings>, user: Uid) -> io::Result<()> {
    let listener = UnixListener::bind_addr(&shell_address()?)?;
    serve(move || Ok(listener.accept()?.0), move |stream| answer(&stream, &settings, user));
    Ok(())
}

/// Dropping it removes the file.
pub struct ControlSocket(Listener);

impl ControlSocket {
    /// Replaces a socket that nothing listens on, and no other file.
    pub fn bind(path: &Path) -> io::Result<Self> {
        let refuse = |reason| io::Error::other(format!("cannot listen at {}: {reason}", path.display()));
        Listener::bind(path).map(Self).map_err(refuse)
    }

    pub fn serve(&self, settings: Arc<Settings>) -> io::Result<()> {
        let listener = self.0.socket.try_clone()?;
        serve(move || Ok(listener.accept()?.0), move |stream| answer(&stream, &settings, geteuid()));
        Ok(())
    }
}

fn answer(stream: &UnixStream, settings: &Settings, allowed: Uid) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let user = socket::getsockopt(stream, sockopt::PeerCredentials)?.uid();
    let reply = match read_line(DeadlineReader::new(stream)) {
        _ if ![0, geteuid().as_raw(), allowed.as_raw()].contains(&user) => {
            Reply::Failed("only the router's own user may control it".to_owned())
        }
        Ok(request) => settings.answer(request),
        Err(error) => Reply::Refused(format!("that is not a request: {error}")),
    };
    write_line(stream, &reply)
}

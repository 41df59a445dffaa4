//! The router's end of its control socket.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

use nix::sys::socket::{self, sockopt};
use nix::unistd::geteuid;

use super::protocol::{Reply, read_line, write_line};
use super::settings::Settings;
use crate::io::listener::Listener;
use crate::telemetry::serving::{DeadlineReader, PATIENCE, serve};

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

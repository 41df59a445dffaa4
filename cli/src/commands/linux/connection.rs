//! The client's end of a router's control socket.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use narrows_router::Status;
use narrows_router::telemetry::control::{Reply, Request, connect, read_line, write_line};

use crate::output::BadArgument;

/// Long enough to load a large trace.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Connection {
    /// The socket that was given to `narrows run --control`; inside `narrows shell` none is needed
    #[arg(
        long,
        value_name = "SOCKET",
        env = "NARROWS_CONTROL",
        default_value = "/run/narrows/control",
        global = true
    )]
    control: PathBuf,
}

impl Connection {
    pub fn status(&self) -> anyhow::Result<Status> {
        let Reply::Status(status) = self.ask(&Request::Stats)? else {
            bail!("the router's reply is not statistics")
        };
        Ok(status)
    }

    /// Returns the configuration that is in force afterwards.
    pub fn configure(&self, request: &Request) -> anyhow::Result<String> {
        let Reply::Config(yaml, warnings) = self.ask(request)? else {
            bail!("the router's reply is not a configuration")
        };
        crate::stability::warn(&warnings);
        Ok(yaml)
    }

    fn ask(&self, request: &Request) -> anyhow::Result<Reply> {
        let socket = self.control.display();
        let stream = connect(&self.control).map_err(|error| {
            let cure = match error.kind() {
                io::ErrorKind::PermissionDenied => {
                    "it is open only to the user who runs the router, and to root"
                }
                _ => "start one with `narrows run --control SOCKET`, and give the same option here",
            };
            anyhow::anyhow!("cannot reach a router at {socket}: {error}; {cure}")
        })?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let reply = write_line(&stream, request).and_then(|()| read_line(&stream));
        match reply.with_context(|| format!("no answer from the router at {socket}"))? {
            Reply::Refused(reason) => Err(BadArgument(reason).into()),
            Reply::Failed(reason) => bail!(reason),
            reply => Ok(reply),
        }
    }
}

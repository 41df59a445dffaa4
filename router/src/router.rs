//! Starting and stopping.

use std::fmt;
use std::sync::mpsc::{self, Sender, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use narrows_aqm::units::Size;

use crate::control::Command;
use crate::forwarding::Forwarding;
use crate::{Cores, RouterConfig, RouterError, Sample, Summary, XdpMode};

/// What a caller wants from a run, beyond its configuration.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Receives each port's sample every period. The router never waits for it.
    pub samples: Option<SyncSender<Sample>>,
}

/// What one port turned out to support.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PortSetup {
    /// The interface.
    pub name: String,
    /// Native or generic; `None` on a packet socket.
    pub xdp: Option<XdpMode>,
    /// Whether the device reads and writes the router's memory directly.
    pub zero_copy: bool,
}

impl fmt::Display for PortSetup {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let copying = if self.zero_copy { "zero-copy" } else { "copy mode" };
        match self.xdp {
            Some(mode) => write!(f, "{}: {mode} XDP, {copying}", self.name),
            None => write!(f, "{}: packet socket", self.name),
        }
    }
}

/// What a started router obtained.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Setup {
    /// The ports, in the configuration's order.
    pub ports: Vec<PortSetup>,
    /// The workers' cores.
    pub cores: Cores,
    /// The memory locked for frames.
    pub memory: Size,
    /// What may surprise the user, each with its cure.
    pub warnings: Vec<String>,
}

/// How a run ended.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Stopped {
    /// The statistics, up to the failure if there was one.
    pub summary: Summary,
    /// Samples that were merged into later ones because their reader fell behind.
    pub skipped_samples: u64,
    /// Why the router stopped by itself, if it did.
    pub failure: Option<RouterError>,
}

/// A running router. Dropping it stops it.
#[derive(Debug)]
pub struct Router {
    setup: Setup,
    started_at: Instant,
    commands: Sender<Command>,
    thread: Option<JoinHandle<Result<Stopped, RouterError>>>,
}

impl Router {
    /// Takes over the ports, in the calling thread's network namespace, and starts forwarding.
    pub fn start(config: &RouterConfig, options: Options) -> Result<Self, RouterError> {
        let config = config.effective()?;
        let (commands, command_inbox) = mpsc::channel();
        let (started, setup_inbox) = mpsc::channel();
        let thread = thread::Builder::new()
            .name("control".to_owned())
            .spawn(move || Forwarding { config, options, started, commands: command_inbox }.run())
            .map_err(RouterError::system("start the control thread"))?;
        match setup_inbox.recv() {
            Ok((setup, started_at)) => Ok(Self { setup, started_at, commands, thread: Some(thread) }),
            Err(_) => Err(thread.join().ok().and_then(Result::err).unwrap_or(RouterError::Crashed)),
        }
    }

    /// What the router obtained.
    pub fn setup(&self) -> &Setup {
        &self.setup
    }

    /// The moment from which samples, schedules and traces count their time.
    pub fn started_at(&self) -> Instant {
        self.started_at
    }

    /// False once the router has stopped by itself; [`stop`](Self::stop) then says why.
    pub fn is_running(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| !thread.is_finished())
    }

    /// Leaves everything so far out of the summary, as after a warm-up.
    pub fn restart_statistics(&self) {
        // A router that has already stopped reports that from `stop`.
        let _ = self.commands.send(Command::RestartStatistics);
    }

    /// Stops forwarding and lets go of the ports.
    pub fn stop(mut self) -> Stopped {
        self.join().unwrap_or_else(|failure| Stopped { failure: Some(failure), ..Stopped::default() })
    }

    fn join(&mut self) -> Result<Stopped, RouterError> {
        let _ = self.commands.send(Command::Stop);
        self.thread.take().and_then(|thread| thread.join().ok()).unwrap_or(Err(RouterError::Crashed))
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        let _ = self.join();
    }
}

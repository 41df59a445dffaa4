//! Starting and stopping.

use std::fmt;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::sync::{Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use narrows_aqm::units::Size;

use crate::control::Command;
use crate::forwarding::{Forwarding, Started};
use crate::{
    Capture, Cores, PacketLog, RouterConfig, RouterError, Sample, Skipped, Status, Summary, XdpMode,
};

/// Events beyond this many unread ones are dropped.
const EVENT_BACKLOG: usize = 256;

/// What a caller wants from a run, beyond its configuration.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Receives each port's sample every period. The router never waits for it.
    pub samples: Option<SyncSender<Sample>>,
    /// Whether to keep a record of each packet, for [`Router::take_packet_log`].
    pub packet_log: bool,
    /// How much to keep of each frame that leaves, for [`Router::take_capture`].
    pub capture_bytes: Option<u32>,
    /// Whether the router's own threads give up the capabilities that they no longer need.
    pub drop_privileges: bool,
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
    /// The receive queues that have a socket.
    pub queues: u32,
}

impl fmt::Display for PortSetup {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let copying = if self.zero_copy { "zero-copy" } else { "copy mode" };
        match self.xdp {
            Some(mode) if self.queues > 1 => {
                write!(f, "{}: {mode} XDP, {copying}, {} queues", self.name, self.queues)
            }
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
    /// What the kernel takes beside that, for the ports' sockets.
    pub kernel_memory: Size,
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
    /// Records left out of the packet log and the capture, likewise.
    pub skipped: Skipped,
    /// Why the router stopped by itself, if it did.
    pub failure: Option<RouterError>,
}

/// A running router. Dropping it stops it.
pub struct Router {
    setup: Setup,
    started_at: Instant,
    remote: Remote,
    /// The locks only let a router be shared between threads.
    events: Mutex<Receiver<String>>,
    recordings: Mutex<(Option<PacketLog>, Option<Capture>)>,
    thread: Option<JoinHandle<Result<Stopped, RouterError>>>,
}

impl fmt::Debug for Router {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Router").field("setup", &self.setup).finish_non_exhaustive()
    }
}

/// Reads and changes a running router, from any thread.
#[derive(Clone, Debug)]
pub struct Remote(Sender<Command>);

impl Remote {
    /// The statistics so far, and each link's state.
    pub fn status(&self) -> Result<Status, RouterError> {
        self.ask(Command::Read).map(Status::from_readings)
    }

    /// Gives the ports the settings in `config`, as [`Link::adopt`](narrows_aqm::Link::adopt) describes.
    ///
    /// Nothing else may differ. If anything is wrong, nothing changes.
    pub fn reconfigure(&self, config: &RouterConfig) -> Result<(), RouterError> {
        let config = Box::new(config.effective()?);
        self.ask(|reply| Command::Reconfigure(config, reply))?
    }

    fn ask<T>(&self, command: impl FnOnce(Sender<T>) -> Command) -> Result<T, RouterError> {
        let (reply, answer) = mpsc::channel();
        // A router that has stopped drops the command, and `reply` with it.
        let _ = self.0.send(command(reply));
        answer.recv().map_err(|_| RouterError::Stopped)
    }
}

impl Router {
    /// Takes over the ports, in the calling thread's network namespace, and starts forwarding.
    pub fn start(config: &RouterConfig, options: Options) -> Result<Self, RouterError> {
        let config = config.effective()?;
        let (remote, commands) = mpsc::channel();
        let (started, start_inbox) = mpsc::channel();
        let (events, event_inbox) = mpsc::sync_channel(EVENT_BACKLOG);
        let thread = thread::Builder::new()
            .name("keeper".to_owned())
            .spawn(move || Forwarding { config, options, started, commands, events }.run())
            .map_err(RouterError::system("start the router's first thread"))?;
        let Ok(Started { setup, at, packet_log, capture }) = start_inbox.recv() else {
            let failure =
                thread.join().ok().and_then(|outcome| outcome.map_or_else(Some, |stopped| stopped.failure));
            return Err(failure.unwrap_or(RouterError::Crashed));
        };
        let (events, recordings) = (event_inbox.into(), (packet_log, capture).into());
        Ok(Self { setup, started_at: at, remote: Remote(remote), events, recordings, thread: Some(thread) })
    }

    /// What the router obtained.
    pub fn setup(&self) -> &Setup {
        &self.setup
    }

    /// The moment from which samples, schedules and traces count their time.
    pub fn started_at(&self) -> Instant {
        self.started_at
    }

    /// A handle for reading and changing it.
    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    /// What has happened to the ports since the last call, a sentence each.
    pub fn events(&self) -> Vec<String> {
        self.events.lock().unwrap_or_else(PoisonError::into_inner).try_iter().collect()
    }

    /// The packet log, once, if [`Options`] asked for it.
    pub fn take_packet_log(&mut self) -> Option<PacketLog> {
        self.recordings.get_mut().ok()?.0.take()
    }

    /// The capture, once, if [`Options`] asked for it.
    pub fn take_capture(&mut self) -> Option<Capture> {
        self.recordings.get_mut().ok()?.1.take()
    }

    /// False once the router has stopped by itself; [`stop`](Self::stop) then says why.
    pub fn is_running(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| !thread.is_finished())
    }

    /// Leaves everything so far out of the summary, as after a warm-up.
    pub fn restart_statistics(&self) {
        // A router that has already stopped reports that from `stop`.
        let _ = self.remote.0.send(Command::RestartStatistics);
    }

    /// Stops forwarding and lets go of the ports.
    pub fn stop(mut self) -> Stopped {
        self.join().unwrap_or_else(|failure| Stopped { failure: Some(failure), ..Stopped::default() })
    }

    fn join(&mut self) -> Result<Stopped, RouterError> {
        let _ = self.remote.0.send(Command::Stop);
        self.thread.take().and_then(|thread| thread.join().ok()).unwrap_or(Err(RouterError::Crashed))
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        let _ = self.join();
    }
}

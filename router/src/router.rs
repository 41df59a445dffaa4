//! Starting and stopping.

use std::fmt;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::thread::{self, JoinHandle};

use narrows_aqm::units::Size;

use crate::control::{Command, Control, Watch};
use crate::lane::Lane;
use crate::statistics::Tally;
use crate::worker::{Shared, SharedProbability, WiredLane, Worker};
use crate::xdp::{Attached, Sockets, XdpReceiver, XdpTransmitter};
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
    /// Native or generic.
    pub xdp: XdpMode,
    /// Whether the device reads and writes the router's memory directly.
    pub zero_copy: bool,
}

impl fmt::Display for PortSetup {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let copying = if self.zero_copy { "zero-copy" } else { "copy mode" };
        write!(f, "{}: {} XDP, {copying}", self.name, self.xdp)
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
            .spawn(move || run(&config, options, &started, &command_inbox))
            .map_err(RouterError::system("start the control thread"))?;
        match setup_inbox.recv() {
            Ok(setup) => Ok(Self { setup, commands, thread: Some(thread) }),
            Err(_) => Err(thread.join().ok().and_then(Result::err).unwrap_or(RouterError::Crashed)),
        }
    }

    /// What the router obtained.
    pub fn setup(&self) -> &Setup {
        &self.setup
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

type XdpWorker<'umem> = Worker<XdpReceiver<'umem>, XdpTransmitter<'umem>>;

/// The control thread's life. It owns the kernel's resources, and the workers borrow them.
fn run(
    config: &RouterConfig,
    options: Options,
    started: &Sender<Setup>,
    commands: &Receiver<Command>,
) -> Result<Stopped, RouterError> {
    let cores = Cores::split(config.cores.as_deref())?;
    cores.avoid_workers()?;
    let (mut attached, sockets) = Attached::open(config)?;
    let setup = attached.setup(cores.clone());
    let (workers, watches) = wire(config, &cores, &mut attached, sockets)?;
    let mut control = Control { watches, samples: options.samples, skipped_samples: 0 };

    let shared = Shared::new();
    thread::scope(|scope| {
        let _guard = shared.stop_on_exit();
        let spawn = |worker: XdpWorker<'_>| worker.run(&shared);
        let threads = workers.into_iter().map(|worker| {
            thread::Builder::new().name("worker".to_owned()).spawn_scoped(scope, move || spawn(worker))
        });
        let threads =
            threads.collect::<Result<Vec<_>, _>>().map_err(RouterError::system("start a worker"))?;
        let _ = started.send(setup);
        let mut failure = control.run(&shared, commands).err();
        let losses: Vec<_> = control.watches.iter().map(Watch::receive_loss).collect::<Result<_, _>>()?;

        let mut statistics = Vec::new();
        for thread in threads {
            let (lanes, outcome) = thread.join().map_err(|_| RouterError::Crashed)?;
            statistics.extend(lanes);
            failure = failure.or(outcome.err());
        }
        control.finish(shared.now())?;
        let mut summary = Summary::default();
        for ((watch, mut lane), loss) in control.watches.iter().zip(statistics).zip(losses) {
            lane.unintended_loss += loss;
            summary.ports.insert(watch.egress.name.clone(), lane);
        }
        Ok(Stopped { summary, skipped_samples: control.skipped_samples, failure })
    })
}

/// Makes a lane for each egress port, and deals the lanes out to the workers in order.
fn wire<'umem>(
    config: &RouterConfig,
    cores: &Cores,
    attached: &'umem mut Attached,
    sockets: Sockets,
) -> Result<(Vec<XdpWorker<'umem>>, Vec<Watch>), RouterError> {
    let new_worker = |&core: &usize| Worker { lanes: Vec::new(), core, poll: config.poll };
    let mut workers: Vec<_> = cores.workers().iter().map(new_worker).collect();
    let mut watches = Vec::new();
    for (index, (path, (_, link))) in attached.paths(sockets)?.into_iter().zip(&config.ports.0).enumerate() {
        // Each direction gets a stream of its own, shared with no other seed.
        let seed = config.seed.unwrap_or_default().wrapping_mul(2).wrapping_add(index as u64);
        let (link, control) = link.build(seed)?;
        let probability = SharedProbability::default();
        let (tally, tally_reader) = triple_buffer::triple_buffer(&Tally::default());
        watches.push(Watch::new(path.egress, control, probability.clone(), tally_reader, path.receive_loss)?);
        let lane = Lane::new(path.receiver, link, path.link_frames, path.transmitter);
        workers[index % cores.workers().len()].lanes.push(WiredLane { lane, probability, tally });
    }
    Ok((workers, watches))
}

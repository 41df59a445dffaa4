//! The control thread's life: it takes the ports, starts the workers, and sums up.

use std::sync::mpsc::{self, Sender};
use std::thread;

use crate::budget::Budget;
use crate::control::{Command, Control, Watch};
use crate::interface::Interface;
use crate::lane::Lane;
use crate::port::{Path, Receiver, Transmitter};
use crate::statistics::Tally;
use crate::worker::{Shared, SharedProbability, WiredLane, Worker};
use crate::xdp::{Attached, patiently};
use crate::{
    Cores, Driver, Options, PortSetup, RouterConfig, RouterError, Setup, Stopped, Summary, packet_socket,
};

pub(crate) struct Forwarding {
    /// With its defaults filled in.
    pub config: RouterConfig,
    pub options: Options,
    pub started: Sender<(Setup, std::time::Instant)>,
    pub commands: mpsc::Receiver<Command>,
}

impl Forwarding {
    /// This thread owns the kernel's resources, and the workers borrow them.
    pub fn run(self) -> Result<Stopped, RouterError> {
        let cores = Cores::split(self.config.cores.as_deref())?;
        cores.avoid_workers()?;
        let find = |(name, _): &(String, _)| Interface::for_port(name);
        let interfaces: Vec<_> = patiently(|| self.config.ports.0.iter().map(find).collect())?;
        let budget = Budget::for_interfaces(&self.config, &interfaces)?;
        let plain =
            |interface: &Interface| PortSetup { name: interface.name.clone(), xdp: None, zero_copy: false };
        let warnings = Interface::warnings(&interfaces);
        let mut setup =
            Setup { ports: interfaces.iter().map(plain).collect(), cores, memory: budget.memory(), warnings };
        match self.config.driver {
            Driver::Packet => self.forward(setup, packet_socket::paths(&interfaces, &budget)?),
            Driver::Xdp => {
                let (mut attached, sockets) = Attached::open(&interfaces, &budget, self.config.xdp)?;
                attached.describe(&mut setup);
                self.forward(setup, attached.paths(sockets, &budget)?)
            }
        }
    }

    fn forward<R, T>(self, setup: Setup, paths: Vec<Path<R, T>>) -> Result<Stopped, RouterError>
    where
        R: Receiver<Frame: Send> + Send,
        T: Transmitter<R::Frame> + Send,
    {
        let new_worker = |&core: &usize| Worker { lanes: Vec::new(), core, poll: self.config.poll };
        let mut workers: Vec<_> = setup.cores.workers().iter().map(new_worker).collect();
        let watches = wire(&self.config, paths, &mut workers)?;
        let mut control = Control { watches, samples: self.options.samples, skipped_samples: 0 };

        let shared = &Shared::new();
        thread::scope(|scope| {
            let _guard = shared.stop_on_exit();
            let spawn = |worker: Worker<R, T>| {
                thread::Builder::new()
                    .name("worker".to_owned())
                    .spawn_scoped(scope, move || worker.run(shared))
            };
            let threads: Result<Vec<_>, _> = workers.into_iter().map(spawn).collect();
            let threads = threads.map_err(RouterError::system("start a worker"))?;
            let _ = self.started.send((setup, shared.epoch));
            let mut failure = control.run(shared, &self.commands).err();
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
}

/// Makes a lane of each path, and deals the lanes out to the workers in order.
fn wire<R: Receiver, T: Transmitter<R::Frame>>(
    config: &RouterConfig,
    paths: Vec<Path<R, T>>,
    workers: &mut [Worker<R, T>],
) -> Result<Vec<Watch>, RouterError> {
    let mut watches = Vec::new();
    for (index, (path, (_, link))) in paths.into_iter().zip(&config.ports.0).enumerate() {
        // Each direction gets a stream of its own, shared with no other seed.
        let seed = config.seed.unwrap_or_default().wrapping_mul(2).wrapping_add(index as u64);
        let (link, control) = link.build(seed)?;
        let probability = SharedProbability::default();
        let (tally, tally_reader) = triple_buffer::triple_buffer(&Tally::default());
        watches.push(Watch::new(path.egress, control, probability.clone(), tally_reader, path.receive_loss)?);
        let lane = Lane::new(path.receiver, link, path.link_frames, path.transmitter);
        workers[index % workers.len()].lanes.push(WiredLane { lane, probability, tally });
    }
    Ok(watches)
}

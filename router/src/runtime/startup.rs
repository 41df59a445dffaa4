//! The life of the router's first thread: it takes the ports, starts the others, keeps the ports, and sums up.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::mpsc::{Receiver, Sender, SyncSender};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Instant;

use narrows_formats::budget::{Budget, Layout};
use narrows_formats::statistics::Tally;

use crate::datapath::frames::{Arena, Depot};
use crate::datapath::port::Bound;
use crate::datapath::shared::{PortState, Shared, SharedProbability};
use crate::datapath::worker::{self, Egress, Placement, WiredLink};
use crate::host::memory::{affordable_budget, kernel_share_warning};
use crate::host::privileges::{self, Duty};
use crate::runtime::control::{Command, Control, LinkControl};
use crate::runtime::keeper::{self, Keeper};
use crate::runtime::ports::Ports;
use crate::telemetry::recording::Recorders;
use crate::{Capture, Cores, Options, PacketLog, RouterConfig, RouterError, Setup, Stopped};

/// What the caller gets once frames are being forwarded.
pub(crate) struct Started {
    pub setup: Setup,
    pub at: Instant,
    pub busy_ns: Arc<[AtomicU64]>,
    pub packet_log: Option<PacketLog>,
    pub capture: Option<Capture>,
}

pub(crate) struct Startup {
    /// With its defaults filled in.
    pub config: RouterConfig,
    pub options: Options,
    pub started: Sender<Started>,
    pub commands: Receiver<Command>,
    pub events: SyncSender<String>,
}

/// Ports that are bound, with no thread to serve them yet.
struct Ready<'arena> {
    ports: Ports<'arena>,
    sockets: Vec<Bound<'arena>>,
    depot: Depot<'arena>,
    states: Arc<[PortState]>,
    budget: Budget,
    setup: Setup,
}

impl Startup {
    pub fn run(self) -> Result<Stopped, RouterError> {
        let config = &self.config;
        let cores = Cores::split(config.cores.as_deref())?;
        cores.avoid_workers()?;

        // Declared first, so that it outlives everything that could hold a frame.
        let mut arena;
        let (mut ports, states) = Ports::take_over(config)?;
        let (budget, memory_warning) = affordable_budget(config, ports.devices()?)?;
        let memory = budget.memory();
        arena =
            Arena::new(budget.geometry(), config.huge_pages).map_err(|error| match config.huge_pages {
                true => RouterError::NoHugePages { memory },
                false => RouterError::system("map memory for frames")(error),
            })?;
        let depot = Depot::new(&mut arena);
        let sockets = ports.bind(&budget, &depot)?;
        ports.on_interfaces.inform()?;
        keeper::await_carriers(&mut ports.on_interfaces)?;

        let mut warnings = ports.warnings(config, self.options.hosts_mtu);
        warnings.extend(memory_warning);
        warnings.extend(kernel_share_warning(config, &budget));
        let setup =
            Setup { ports: ports.describe(), cores, memory, kernel_memory: budget.kernel_memory(), warnings };
        self.forward(Ready { ports, sockets, depot, states: states.into(), budget, setup })
    }

    fn forward(
        self,
        Ready { ports, sockets, depot, states, budget, setup }: Ready,
    ) -> Result<Stopped, RouterError> {
        let Self { config, options, started, commands, events } = self;
        let keep_only = |duty| if options.drop_privileges { privileges::keep_only(duty) } else { Ok(()) };
        keep_only(Duty::Ports)?;
        let shared = Arc::new(Shared::new(Layout::of(&config), states)?);
        let names: Vec<_> = config.ports.0.iter().map(|(name, _)| name.clone()).collect();
        let (packet_log, log_recorders) = options.packet_log.then(|| PacketLog::new(&names)).unzip();
        let (capture, capture_recorders) =
            options.capture_bytes.map(|bytes| Capture::new(&names, bytes, shared.epoch)).unzip();
        let (mut log_recorders, mut capture_recorders) =
            (log_recorders.into_iter().flatten(), capture_recorders.into_iter().flatten());
        let mut flow_counters = names.iter().map(|name| options.flow_counters.get(name).cloned());
        let recorders = || Recorders {
            log: log_recorders.next(),
            capture: capture_recorders.next(),
            flows: flow_counters.next().flatten(),
            ..Recorders::default()
        };
        let (links, link_controls) = wire(&config, &budget, recorders)?;
        let (workers, mailboxes) = worker::build_workers(&shared, &depot, links);
        let servers =
            Vec::from_iter(ports.on_sockets.into_iter().map(|(number, port)| (number, port.into_server())));
        let mut keeper = Keeper::new(
            &config,
            budget.clone(),
            depot,
            mailboxes.clone(),
            ports.on_interfaces,
            events.clone(),
        );
        let (shared, events) = (&shared, &events);

        thread::scope(|scope| {
            let _guard = shared.stop_on_exit();
            let cores = setup.cores.workers();
            let mut threads = Vec::new();
            for (worker, &core) in workers.into_iter().zip(cores) {
                let placement = Placement {
                    core,
                    poll: config.poll,
                    is_shared: cores.iter().filter(|&&other| other == core).count() > 1,
                };
                threads.push(spawn(scope, "worker", move || {
                    keep_only(Duty::None).map(|()| worker.run(placement))
                })?);
            }
            keeper.install(sockets.into_iter().enumerate())?;
            let server_guards = Vec::from_iter(servers.iter().map(|(_, server)| server.stop_on_exit()));
            let mut server_threads = Vec::new();
            for (number, server) in &servers {
                server_threads.push(spawn(scope, "vhost-user", move || {
                    let _guard = shared.stop_on_exit();
                    // Nobody need be listening.
                    keep_only(Duty::None)
                        .map(|()| server.run(shared, *number, &|news| _ = events.try_send(news)))
                })?);
            }
            let mut control = Control::new(
                mailboxes,
                config.clone(),
                budget.clone(),
                link_controls,
                options.samples.clone(),
            )?;
            let (at, busy_ns) = (shared.epoch, Arc::clone(&shared.busy_ns));
            let control = spawn(scope, "control", move || {
                let _guard = shared.stop_on_exit();
                let announce = |()| _ = started.send(Started { setup, at, busy_ns, packet_log, capture });
                let outcome = keep_only(Duty::None).map(announce).and_then(|()| control.run(&commands));
                (control, outcome)
            })?;

            let mut outcomes = vec![keeper.run()];
            let (mut links, mut frames_in_workers) = (Vec::new(), 0);
            for thread in threads {
                let (owned, frames, outcome) = thread.join().map_err(|_| RouterError::Crashed)??;
                links.extend(owned);
                frames_in_workers += frames;
                outcomes.push(outcome);
            }
            drop(server_guards);
            for thread in server_threads {
                outcomes.push(thread.join().unwrap_or(Err(RouterError::Crashed)));
            }
            let (control, outcome) = control.join().map_err(|_| RouterError::Crashed)?;
            let failure = outcomes
                .into_iter()
                .chain([outcome, keeper.count_frames(frames_in_workers)])
                .find_map(Result::err);
            Ok(Stopped { failure, ..control.finish(links) })
        })
    }
}

fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: &str,
    work: impl FnOnce() -> T + Send + 'scope,
) -> Result<ScopedJoinHandle<'scope, T>, RouterError> {
    let builder = thread::Builder::new().name(name.to_owned());
    builder.spawn_scoped(scope, work).map_err(RouterError::system(format!("start the {name} thread")))
}

/// Makes each port's link, with its other half for the control thread.
fn wire<'arena>(
    config: &RouterConfig,
    budget: &Budget,
    mut recorders: impl FnMut() -> Recorders,
) -> Result<(Vec<WiredLink<'arena>>, Vec<LinkControl>), RouterError> {
    let wire_port = |(port, (name, link)): (usize, &(String, narrows_aqm::LinkConfig))| {
        let (link, control) = link.build(config.link_seed(port))?;
        let probability = SharedProbability::default();
        let (tally, tally_reader) = triple_buffer::triple_buffer(&Tally::default());
        let link_control = LinkControl::new(name, control, probability.clone(), tally_reader);
        Ok((
            WiredLink {
                egress: Egress::new(link, budget.link_frames[port], recorders())
                    .merging_within(config.merge_window().duration()),
                probability,
                tally,
            },
            link_control,
        ))
    };
    config.ports.0.iter().enumerate().map(wire_port).collect()
}

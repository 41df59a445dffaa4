//! A command behind a bottleneck.

mod addresses;
mod drain;
mod links;
mod outside;
mod programs;
mod record;
mod site;

use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use narrows_aqm::units::Span;
use narrows_aqm::{LinkConfig, SettingError};
use narrows_formats::yaml::FileError;
use narrows_router::telemetry::control::{Settings, serve_shell};
use narrows_router::{Options, Router, RouterConfig, Summary};
use nix::sys::signal::Signal;

use crate::caller::Caller;
use crate::linux::lab::{CoreClaim, Lab, LabError, RouterWatch, SAMPLE_BACKLOG};
use crate::linux::net::{Dumbbell, Process};
use crate::results::{Run, Series};
use crate::scenario::Offloads;
use drain::Drain;
#[doc(hidden)]
pub use links::{LinkFlags, Links};
use programs::Programs;
use record::Recorder;
use site::Site;

const TICK: Duration = Duration::from_millis(10);
const DEFAULT_DRAIN: Span = Span::from_millis(10_000);

/// A near host and a far one, with a link in each direction.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Shell {
    /// The first port leads to the near host.
    config: RouterConfig,
    /// Without these, the links cannot be changed from inside.
    links: Option<Links>,
    /// The program and its arguments; if empty, the user's shell.
    pub command: Vec<OsString>,
    /// Shell commands to run on the far host meanwhile.
    pub servers: Vec<OsString>,
    /// Whether both hosts' TCP asks for ECN.
    pub ecn: bool,
    /// Whether both hosts use TSO and GRO.
    pub offloads: Offloads,
    /// Whether the command can reach, beyond the far host, whatever this process can. It needs slirp4netns.
    pub outside: bool,
    /// The longest that the link stays up after the command, for data that is still on its way.
    pub drain: Span,
    #[doc(hidden)]
    pub terminal: Terminal,
}

/// What the command line adds.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Terminal {
    /// Hears of what happens meanwhile.
    pub note: fn(&str),
    /// Gives the warnings about links that were changed.
    pub review: fn(&RouterConfig) -> Vec<String>,
    /// Set after the command has ended, it cuts the drain short.
    pub impatience: Arc<AtomicBool>,
    pub keeps_results: bool,
}

/// How a command ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Exit {
    /// Its status or, as shells give it, 128 plus the signal that ended it.
    pub status: u8,
    /// What crossed the bottleneck.
    pub summary: Summary,
    /// If the router could not keep up with the link: the most that it then carried.
    pub limit_mbit_s: Option<f64>,
    /// What went otherwise than asked, such as data that was never delivered; a sentence each.
    pub warnings: Vec<String>,
    #[doc(hidden)]
    pub results: Option<(Run, Series)>,
}

impl Shell {
    /// Holds the far host's address.
    pub const FAR_HOST_VARIABLE: &str = "NARROWS_FAR_HOST";
    /// Holds the near host's.
    pub const NEAR_HOST_VARIABLE: &str = "NARROWS_NEAR_HOST";
    /// With `outside`: holds the address that stands for the real host's loopback.
    pub const OUTSIDE_HOST_VARIABLE: &str = "NARROWS_OUTSIDE_HOST";

    /// Both directions have `link`, with half of `rtt` as its delay.
    pub fn new(mut link: LinkConfig, rtt: Span) -> Result<Self, SettingError> {
        link.delay = Some(Span::from_seconds(rtt.seconds() / 2.0));
        link.expect.get_or_insert_default().rtt.get_or_insert(rtt.max(Span::from_millis(1)));
        link.effective()?;
        let config = RouterConfig::bridge(
            [Dumbbell::LEFT_PORT, Dumbbell::RIGHT_PORT].map(|port| (port, link.clone())),
        );
        config.effective()?;
        Ok(Self::with_config(config, None))
    }

    /// Its ports are `down` and `up`, and it serves `narrows ctl` until the process ends.
    #[doc(hidden)]
    pub fn between(links: Links) -> Result<Self, FileError> {
        Ok(Self::with_config(links::convert(&links.document)?, Some(links)))
    }

    fn with_config(config: RouterConfig, links: Option<Links>) -> Self {
        let terminal = Terminal {
            note: |_| {},
            review: |_| Vec::new(),
            impatience: Arc::default(),
            keeps_results: false,
        };
        Self {
            config,
            links,
            command: Vec::new(),
            servers: Vec::new(),
            ecn: false,
            offloads: Offloads::Auto,
            outside: false,
            drain: DEFAULT_DRAIN,
            terminal,
        }
    }

    #[doc(hidden)]
    pub fn config(&self) -> &RouterConfig {
        &self.config
    }

    /// Whether it runs with merged packets.
    pub fn uses_offloads(&self) -> bool {
        self.offloads.are_used_for(self.config.ports.0.iter().map(|(_, link)| link))
    }

    /// Runs the command as the calling user. When the lab is interrupted, the command gets SIGTERM.
    pub fn run(&self, lab: &Lab) -> Result<Exit, LabError> {
        lab.check_caller()?;
        let mut config = lab.with_driver(self.config.clone(), self.uses_offloads());
        if self.links.is_some() {
            links::leave_room(&mut config);
        }
        let claim = CoreClaim::for_router(&mut config)?;
        let site = Site::build(self, &config, &claim)?;
        let (sender, samples) =
            self.terminal.keeps_results.then(|| mpsc::sync_channel(SAMPLE_BACKLOG)).unzip();
        let mut options = Options::default();
        options.samples = sender;
        let router = lab.start_router(&site.network, &config, self.uses_offloads(), options)?;
        self.serve_control(&site, &router, &config)?;
        let mut session = Session {
            watch: RouterWatch::new(&router),
            recorder: samples
                .map(|samples| Recorder::new(samples, lab.host(router.setup(), self.uses_offloads()))),
            router,
            note: self.terminal.note,
        };

        let mut programs = Programs::start(self, &site)?;
        let (status, was_terminated) = session.wait_for(&mut programs.command, lab.interrupted())?;
        self.terminal.impatience.store(was_terminated, Ordering::Relaxed);
        let is_cut_short =
            || self.terminal.impatience.load(Ordering::Relaxed) || lab.interrupted().load(Ordering::Relaxed);
        let undelivered = Drain::new(self, &site)?.run(&mut session, is_cut_short)?;
        let mut cautions = programs.failures(self);
        // A server may have left its process group to become a daemon.
        site.network.right.kill_processes()?;
        let Session { router, watch, recorder, .. } = session;
        let stopped = router.stop();
        stopped.failure.map_or(Ok(()), Err)?;
        site.network.abandon_connections()?;

        let faults = self.faults(&stopped.summary, watch.limit_mbit_s);
        cautions.extend(undelivered.into_iter().chain(site.outside.and_then(|outside| outside.failure())));
        let status = status.code().unwrap_or(128 + status.signal().unwrap_or(0)) as u8;
        Ok(Exit {
            status,
            results: recorder
                .map(|recorder| recorder.finish(self, status, &stopped.summary, &faults, &cautions)),
            summary: stopped.summary,
            limit_mbit_s: watch.limit_mbit_s,
            warnings: [faults, cautions].concat(),
        })
    }

    fn serve_control(&self, site: &Site, router: &Router, config: &RouterConfig) -> io::Result<()> {
        let Some(links) = &self.links else { return Ok(()) };
        let source = Box::new(links::Live { links: links.clone(), running: config.clone() });
        let document = links.document.clone();
        let settings =
            Settings::new(source, router.remote(), document, config.clone(), |_| {}, self.terminal.review);
        let settings = Arc::new(settings);
        let user = Caller::behind_sudo().map_or_else(nix::unistd::geteuid, |caller| caller.uid);
        site.hosts().into_iter().try_for_each(|host| host.run(|| serve_shell(Arc::clone(&settings), user)))
    }

    /// Why the link was not the one asked for.
    fn faults(&self, summary: &Summary, limit_mbit_s: Option<f64>) -> Vec<String> {
        let lost: u64 = summary.ports.values().map(|port| port.unintended_loss).sum();
        let loss =
            (lost > 0).then(|| format!("{lost} packets were lost unasked; the router could not keep up"));
        let limit = limit_mbit_s.map(|limit_mbit_s| {
            let cure = if self.uses_offloads() { "" } else { "; try `--offloads true`" };
            format!("this machine could not carry the link's rate: the router was fully busy at {limit_mbit_s:.0} Mbit/s{cure}")
        });
        loss.into_iter().chain(limit).collect()
    }
}

/// The running router, and what watches it.
struct Session {
    router: Router,
    watch: RouterWatch,
    recorder: Option<Recorder>,
    note: fn(&str),
}

impl Session {
    fn tick(&mut self) {
        std::thread::sleep(TICK);
        self.watch.look(&self.router);
        self.recorder.iter_mut().for_each(Recorder::collect);
        self.router.events().iter().for_each(|event| (self.note)(event));
    }

    /// Also says whether it was told to end.
    fn wait_for(
        &mut self,
        command: &mut Process,
        interrupted: &AtomicBool,
    ) -> io::Result<(ExitStatus, bool)> {
        let mut was_terminated = false;
        loop {
            if let Some(status) = command.try_wait()? {
                return Ok((status, was_terminated));
            }
            if interrupted.swap(false, Ordering::Relaxed) {
                was_terminated = true;
                command.signal(Signal::SIGTERM)?;
            }
            self.tick();
        }
    }
}

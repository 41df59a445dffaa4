//! The engine that sends real TCP through the real router.

mod bulk;
mod chain;
mod clock;
mod core_claim;
mod counting;
mod iperf;
mod network;
mod payload;
mod plants;
mod probe;
mod programs;
mod remote;
mod sockets;
mod strain;
mod timeline;
mod traffic;
mod transcript;
mod transfers;
mod trial;
mod udp;

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use narrows_aqm::units::Span;
use narrows_aqm::{LinkConfig, SettingError};
use narrows_router::{Driver, Options, Router, RouterConfig, RouterError, Setup};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, setsockopt, socket, sockopt};

use crate::caller::Caller;
use crate::linux::net::{Dumbbell, Privileges, enter_user_namespace};
use crate::results::{FolderError, Host, Observation};
use crate::scenario::{Scenario, Traffic};
use crate::sweep::Engine;
use crate::topology;
use network::Sides;
use timeline::Surroundings;
use traffic::Generators;
use trial::Trial;

pub(crate) use core_claim::CoreClaim;
#[doc(hidden)]
pub use remote::{RemoteLab, serve_agent};
pub(crate) use sockets::{SocketTable, server_sockets};
pub(crate) use strain::RouterWatch;

pub(crate) const SAMPLE_BACKLOG: usize = 1 << 14;
const VERY_FAST_BYTES_PER_S: f64 = 2e9 / 8.0;
const VERY_FAST_MERGE_WINDOW_S: f64 = 90e-6;

/// Why the lab cannot go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message says what it is")]
pub enum LabError {
    #[error("interrupted")]
    Interrupted,
    #[error("not permitted to {0}")]
    NotPermitted(io::Error),
    #[error("in the lab, `links` need AF_XDP; run as root, or use `narrows sim`")]
    ChainNeedsXdp,
    #[error("in the lab, `links` need AF_XDP, though not in `narrows sim`; {reason}")]
    XdpUnavailable { reason: String },
    #[error("iperf3 is not installed; install it with `apt install iperf3`")]
    NoIperf,
    #[error(
        "this host has no congestion control `{name}`; use one of {available}, or load it with `modprobe tcp_{name}`"
    )]
    NoCongestionControl { name: String, available: String },
    #[error("`--outside` needs slirp4netns 1.2 or later, from `apt install slirp4netns`: {reason}")]
    NoSlirp { reason: String },
    #[error("{0}")]
    Remote(String),
    #[error("cannot run `{program}`: {cause}")]
    Command { program: String, cause: io::Error },
    #[error(transparent)]
    Router(#[from] RouterError),
    #[error(transparent)]
    Folder(#[from] FolderError),
    #[error("cannot run the lab: {0}")]
    System(io::Error),
}

impl From<io::Error> for LabError {
    fn from(error: io::Error) -> Self {
        Self::System(error)
    }
}

/// The lab.
#[derive(Debug)]
pub struct Lab {
    privileges: Privileges,
    /// Why AF_XDP cannot be used, if it cannot.
    xdp_obstacle: Option<String>,
    iperf_version: OnceLock<String>,
    interrupted: Arc<AtomicBool>,
}

impl Lab {
    /// What results call this engine.
    pub const ENGINE: &str = "lab";

    /// Gains the rights that the lab needs, so the process must not have started a thread yet.
    /// A run ends early once `interrupted` is set.
    pub fn new(interrupted: Arc<AtomicBool>) -> Result<Self, LabError> {
        let privileges = Privileges::current()?;
        let explain = |cause| namespace_error(&privileges, cause);
        if !privileges.can_make_networks() {
            enter_user_namespace().map_err(explain)?;
        }
        allow_many_descriptors();
        // A host that refuses any part of a network is found out now, before results are begun.
        let network = Dumbbell::new(1500).map_err(explain)?;
        let xdp_obstacle = xdp_obstacle(&network, &privileges)?;
        Ok(Self { privileges, xdp_obstacle, iperf_version: OnceLock::new(), interrupted })
    }

    /// For single segments: AF_XDP where that is permitted, else packet sockets. Offloads always use the second.
    pub fn driver(&self) -> Driver {
        if self.xdp_obstacle.is_none() { Driver::Xdp } else { Driver::Packet }
    }

    /// Why it cannot use AF_XDP, with the cure.
    pub fn xdp_obstacle(&self) -> Option<&str> {
        self.xdp_obstacle.as_deref()
    }

    /// Whether it had to enter a user namespace.
    pub fn is_rootless(&self) -> bool {
        !self.privileges.can_make_networks()
    }

    pub(crate) fn interrupted(&self) -> &AtomicBool {
        &self.interrupted
    }

    /// Refuses to run a program as root that was asked for under sudo. The lab's user namespace has no other identity.
    pub(crate) fn check_caller(&self) -> Result<(), LabError> {
        if self.is_rootless() && Caller::behind_sudo().is_some() {
            let message = format!("run the command as the user behind sudo; {}", self.privileges.advice());
            return Err(LabError::NotPermitted(io::Error::new(io::ErrorKind::PermissionDenied, message)));
        }
        Ok(())
    }

    /// Refuses what no lab can run.
    pub fn check(scenario: &Scenario) -> Result<(), SettingError> {
        topology::check_for_lab(scenario)
    }

    /// Refuses what this host cannot run.
    pub fn check_host(&self, scenario: &Scenario) -> Result<(), LabError> {
        if let Some(reason) = &self.xdp_obstacle
            && scenario.links.is_some()
        {
            return Err(if self.privileges.is_ordinary_user() {
                LabError::ChainNeedsXdp
            } else {
                LabError::XdpUnavailable { reason: reason.clone() }
            });
        }
        let groups = || scenario.flows.iter().filter(|group| group.count != Some(0));
        if groups().any(|group| group.traffic() == Traffic::Bulk) {
            self.iperf_version()?;
        }
        if scenario.runs_programs() {
            self.check_caller()?;
        }
        check_congestion_controls(scenario)
    }

    /// Starts a router between the hosts of `network`.
    pub(crate) fn start_router(
        &self,
        network: &Dumbbell,
        config: &RouterConfig,
        offloads: bool,
        options: Options,
    ) -> Result<Router, LabError> {
        let config = self.with_driver(config.clone(), offloads);
        Ok(network.middle.run(|| Ok(Router::start(&config, options)))??)
    }

    /// `config` as [`start_router`](Self::start_router) runs it.
    pub(crate) fn with_driver(&self, mut config: RouterConfig, offloads: bool) -> RouterConfig {
        config.driver = if offloads { Driver::Packet } else { self.driver() };
        config.merge_within = if offloads { merge_window(&config) } else { Some(Span::default()) };
        config
    }

    fn iperf_version(&self) -> Result<String, LabError> {
        let version = self.iperf_version.get().cloned().map_or_else(iperf::version, Ok)?;
        Ok(self.iperf_version.get_or_init(|| version).clone())
    }

    pub(crate) fn host(&self, setup: &Setup, offloads: bool) -> Host {
        Host { rootless: self.is_rootless(), ..host_of(setup, offloads) }
    }
}

fn host_of(setup: &Setup, offloads: bool) -> Host {
    let xdp_mode = setup.ports.iter().find_map(|port| port.xdp);
    let driver = match xdp_mode {
        Some(_) => Driver::Xdp.to_string(),
        None if setup.ports.iter().all(|port| port.vhost_user.is_some()) => "vhost-user".to_owned(),
        None => Driver::Packet.to_string(),
    };
    Host {
        narrows: env!("CARGO_PKG_VERSION").to_owned(),
        kernel: kernel_setting("osrelease"),
        driver: Some(driver),
        xdp_mode: xdp_mode.map(|mode| mode.to_string()),
        zero_copy: setup.ports.iter().all(|port| port.zero_copy),
        offloads,
        ..Host::default()
    }
}

fn kernel_setting(name: &str) -> Option<String> {
    std::fs::read_to_string(format!("/proc/sys/kernel/{name}")).ok().map(|text| text.trim().to_owned())
}

/// Each flow takes a few.
fn allow_many_descriptors() {
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
}

fn check_congestion_controls(scenario: &Scenario) -> Result<(), LabError> {
    let probe = socket(AddressFamily::Inet, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)
        .map_err(io::Error::from)?;
    for name in scenario.flows.iter().filter_map(|group| group.tcp.as_ref()) {
        // This also loads its module, where that is allowed.
        if setsockopt(&probe, sockopt::TcpCongestion, &name.into()) == Err(nix::Error::ENOENT) {
            let names = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_available_congestion_control")?;
            return Err(LabError::NoCongestionControl {
                name: name.clone(),
                available: names.trim().replace(' ', ", "),
            });
        }
    }
    Ok(())
}

impl Engine for Lab {
    type Error = LabError;

    fn run(
        &self,
        scenario: &Scenario,
        seed: u64,
        progress: &(dyn Fn(Duration) + Sync),
    ) -> Result<Observation, LabError> {
        self.check_host(scenario)?;
        let (flows, iperf3) = (scenario.draw_flows(seed), self.iperf_version().ok());
        let mut config = topology::router_config(scenario, &flows, seed);
        let offloads = scenario.uses_offloads();
        let claim = CoreClaim::for_router(&mut config)?;
        let network = network::build(scenario, &flows, &config, &claim.cores)?;
        let run = || {
            claim.cores.avoid_workers()?;
            let sides = Sides([Some(network.left.clone()), Some(network.right.clone())]);
            let generators = Generators::prepare(&sides, scenario, &flows, seed)?;
            let trial = Trial::new(scenario, &flows, [Dumbbell::LEFT_PORT, Dumbbell::RIGHT_PORT]);
            let (sender, samples) = mpsc::sync_channel(SAMPLE_BACKLOG);
            let mut options = Options::default();
            options.samples = Some(sender);
            options.flow_counters = trial.counters.by_port.clone();
            let router = self.start_router(&network, &config, offloads, options)?;
            let host = Host { iperf3, ..self.host(router.setup(), offloads) };
            let around = Surroundings { samples, interrupted: &self.interrupted, progress };
            let epoch = router.started_at();
            let (mut seen, findings) =
                generators.run(epoch, |hosts| trial.run(router, epoch, hosts, &around))?;
            trial.add_findings(&mut seen, findings);
            network.abandon_connections()?;
            Ok(Observation { host, ..seen })
        };
        // On a thread of its own, whose choice of cores its processes inherit.
        network.middle.run(|| Ok(run()))?
    }
}

/// `None` for the router's default. On a very fast link the hosts' work for each packet is the limit, so they get
/// longer ones. The median wait is half the window.
fn merge_window(config: &RouterConfig) -> Option<Span> {
    let is_very_fast = |(_, link): &(_, LinkConfig)| link.peak_bytes_per_s() > Some(VERY_FAST_BYTES_PER_S);
    config.ports.0.iter().any(is_very_fast).then_some(Span::from_seconds(VERY_FAST_MERGE_WINDOW_S))
}

fn namespace_error(privileges: &Privileges, cause: io::Error) -> LabError {
    let Some(advice) = privileges.namespace_advice(&cause) else { return LabError::System(cause) };
    let attempt = if privileges.can_make_networks() { "" } else { ", even in a user namespace" };
    let message = format!("make network namespaces{attempt} ({cause}); {advice}");
    LabError::NotPermitted(io::Error::new(cause.kind(), message))
}

/// Why AF_XDP cannot be used, if it cannot. Root in a container may make namespaces and still be refused BPF
/// or locked memory.
fn xdp_obstacle(network: &Dumbbell, privileges: &Privileges) -> Result<Option<String>, LabError> {
    if !privileges.can_make_networks() {
        return Ok(Some(privileges.advice()));
    }
    let config = RouterConfig::bridge(
        [Dumbbell::LEFT_PORT, Dumbbell::RIGHT_PORT].map(|port| (port, Default::default())),
    );
    match network.middle.run(|| Ok(Router::start(&config, Options::default())))? {
        Ok(_) => Ok(None),
        Err(RouterError::NotPermitted { .. }) => Ok(Some(privileges.advice())),
        Err(RouterError::CannotLockMemory { .. }) => Ok(Some(
            "its memory cannot be locked; raise `ulimit -l`, or start a container with `--cap-add IPC_LOCK`"
                .to_owned(),
        )),
        Err(RouterError::System { cause, .. })
            if matches!(cause.raw_os_error(), Some(libc::EAFNOSUPPORT | libc::ENOSYS)) =>
        {
            Ok(Some("this kernel lacks AF_XDP or BPF".to_owned()))
        }
        Err(error) => Err(error.into()),
    }
}

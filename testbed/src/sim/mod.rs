//! The engine that sends modelled traffic through the router's own links, in virtual time.

mod agenda;
mod clock;
mod host;
mod network;
mod packet;
mod records;
mod tcp;
mod world;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use narrows_aqm::units::QueueLength;
use narrows_aqm::{Instant, SettingError};

use crate::results::{FolderError, Host, Observation, SIMULATOR};
use crate::scenario::{Group, SMALLEST_PACKET_BYTES, Scenario, Stack};
use crate::sweep::Engine;
use world::World;

/// A run looks up this often, to report progress or to stop.
const EVENTS_PER_STEP: u32 = 1 << 18;
/// In buffers and in flight. Each takes about 50 bytes, or 110 on Linux's stack.
const MOST_PACKETS: f64 = 2e7;

/// Why the simulator cannot go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message says what it is")]
pub enum SimError {
    #[error("interrupted")]
    Interrupted,
    #[error(transparent)]
    Setting(#[from] SettingError),
    #[error(transparent)]
    Folder(#[from] FolderError),
}

/// The simulator. A run depends on nothing but its scenario and its seed.
#[derive(Debug, Default)]
pub struct Simulator {
    interrupted: Arc<AtomicBool>,
}

impl Simulator {
    /// What results call this engine.
    pub const ENGINE: &str = SIMULATOR;

    /// A run ends early once `interrupted` is set.
    pub fn new(interrupted: Arc<AtomicBool>) -> Self {
        Self { interrupted }
    }

    /// Refuses what is not modelled.
    pub fn check(scenario: &Scenario) -> Result<(), SettingError> {
        for (position, group) in scenario.flows.iter().enumerate() {
            check_kind(group)
                .and_then(|()| check_control(group))
                .map_err(|error| error.under(&position.to_string()).under("flows"))?;
        }
        let packet_bytes = scenario.link.packet_bytes();
        let rule = format!("must be at least {SMALLEST_PACKET_BYTES}B in the simulator");
        SettingError::unless(packet_bytes >= SMALLEST_PACKET_BYTES, "packet", rule)
            .map_err(|error| error.under("link"))?;

        let longest_rtt_s = scenario
            .flows
            .iter()
            .filter_map(|group| group.rtt)
            .map(|rtt| rtt.high.seconds())
            .fold(0.0, f64::max);
        let smallest_bytes = scenario.flows.iter().map(|group| scenario.frame_bytes(group)).min();
        let packet_bytes = smallest_bytes.unwrap_or(packet_bytes);
        let held = scenario.links_with_own_delays().into_iter().map(|(_, link)| {
            let pps = link.peak_bytes_per_s().unwrap_or(0.0) / packet_bytes as f64;
            pps * longest_rtt_s.max(link.longest_delay().seconds())
                + link.buffer.unwrap_or(QueueLength::Packets(0.0)).packets(pps, packet_bytes as f64)
        });
        let keeps_window = |group: &&Group| group.access.is_some() || group.stack() == Some(Stack::Linux);
        let first_windows = scenario.flows.iter().filter(keeps_window).map(|group| {
            f64::from(group.count.unwrap_or(1)) * f64::from(group.initial_window.unwrap_or_default())
        });
        let rule = "could hold over the simulator's limit of 20 million packets; lower the rate, `buffer`, `rtt` or `initial_window`";
        SettingError::unless(held.chain(first_windows).sum::<f64>() <= MOST_PACKETS, "link", rule)
    }
}

fn check_kind(group: &Group) -> Result<(), SettingError> {
    let name = group.name.as_deref().unwrap_or_default().escape_debug();
    let rule = format!("the group `{name}` runs real programs, which cannot be simulated; use `narrows lab`");
    SettingError::unless(group.command.is_none(), "command", rule)
}

fn check_control(group: &Group) -> Result<(), SettingError> {
    let Some((name, stack)) = group.tcp.as_deref().zip(group.stack()) else { return Ok(()) };
    let names = tcp::modelled_names().join(", ");
    let rule = format!("`{name}` is not modelled; use one of {names}, or run it with `narrows lab`");
    SettingError::unless(tcp::is_modelled(name, Stack::Linux), "tcp", rule)?;
    SettingError::unless(tcp::is_modelled(name, stack), "stack", format!("must be `linux` for `{name}`"))
}

impl Engine for Simulator {
    type Error = SimError;

    fn run(
        &self,
        scenario: &Scenario,
        seed: u64,
        progress: &(dyn Fn(Duration) + Sync),
    ) -> Result<Observation, SimError> {
        Self::check(scenario)?;
        let flows = scenario.draw_flows(seed);
        let mut world = World::new(scenario, &flows, seed)?;
        while !self.interrupted.load(Ordering::Relaxed) {
            let Some(now) = world.advance(EVENTS_PER_STEP) else {
                let host = Host { narrows: env!("CARGO_PKG_VERSION").to_owned(), ..Host::default() };
                return Ok(Observation { host, is_simulated: true, ..world.finish() });
            };
            progress(now.since(Instant::ZERO));
        }
        Err(SimError::Interrupted)
    }
}

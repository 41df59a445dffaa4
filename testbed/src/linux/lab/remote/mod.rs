//! The lab, with its senders and receivers on other machines.
//!
//! For each run, SSH starts an [agent] on both. An agent changes nothing on its machine: it works in a network namespace
//! of its own, on a macvlan, and both vanish with it.

mod agent;
mod file;
mod pair;
mod path;
mod protocol;
mod session;
mod site;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::{Duration, Instant};

use narrows_aqm::{LinkConfig, SettingError};
use narrows_formats::yaml::{self, Document, FileError};
use narrows_router::{Cores, Driver, Options, Router, RouterConfig};

use super::timeline::Surroundings;
use super::trial::Trial;
use super::{CoreClaim, Lab, LabError, SAMPLE_BACKLOG, host_of, merge_window};
use crate::linux::net::Dumbbell;
use crate::linux::threads::on_own_thread;
use crate::results::{Host, Observation};
use crate::scenario::{Flow, Scenario, fingerprint_of};
use crate::sweep::Engine;
use crate::topology;
pub use agent::serve_agent;
use file::HostsFile;
use pair::Pair;

/// From the choice of a run's start to that start, beyond the way to the hosts.
const LEAD: Duration = Duration::from_millis(300);
const NEGLIGIBLE_WAY: Duration = Duration::from_millis(2);

/// The engine for `narrows lab --hosts`.
#[derive(Debug)]
pub struct RemoteLab {
    file: HostsFile,
    interrupted: Arc<AtomicBool>,
    note: fn(&str),
    /// What the router has said, which is not said again for each run.
    said: Mutex<Vec<String>>,
}

impl RemoteLab {
    /// A run ends early once `interrupted` is set.
    pub fn new(hosts: &Document, interrupted: Arc<AtomicBool>, note: fn(&str)) -> Result<Self, FileError> {
        Ok(Self { file: HostsFile::read(hosts)?, interrupted, note, said: Mutex::default() })
    }

    /// Refuses what it cannot run.
    pub fn check(scenario: &Scenario) -> Result<(), SettingError> {
        SettingError::unless(
            scenario.links.is_none(),
            "links",
            "cannot be used with `--hosts`, which has one link each way",
        )?;
        Lab::check(scenario)
    }

    /// Differs between set-ups, whose runs must not be mixed.
    pub fn fingerprint(&self) -> String {
        let settings = serde_json::json!([self.file.hosts, yaml::to_json(&self.file.router)]);
        format!("-hosts-{}", fingerprint_of(&settings.to_string()))
    }

    /// Refuses a host that is out of reach or lacks something, before any run.
    pub fn check_hosts(&self) -> Result<(), LabError> {
        Pair::connect(&self.file).map(drop)
    }

    fn router_config(&self, scenario: &Scenario, flows: &[Flow], seed: u64) -> RouterConfig {
        let mut config = self.file.router.clone();
        let links = topology::router_config(scenario, flows, seed).ports.0.into_iter().map(|(_, link)| link);
        config.ports.0 = self.file.ports().map(str::to_owned).into_iter().zip(links).collect();
        config.seed = Some(seed);
        if !scenario.uses_offloads() {
            config.merge_within.get_or_insert_default();
        } else {
            config.merge_within = config.merge_within.or(merge_window(&config));
            if !self.file.chooses_driver {
                config.driver = Driver::Packet;
            }
        }
        config
    }

    fn say(&self, news: impl IntoIterator<Item = String>) {
        let mut said = self.said.lock().unwrap_or_else(PoisonError::into_inner);
        for line in news {
            if !said.contains(&line) {
                (self.note)(&line);
                said.push(line);
            }
        }
    }

    fn run_here(
        &self,
        scenario: &Scenario,
        seed: u64,
        progress: &(dyn Fn(Duration) + Sync),
    ) -> Result<Observation, LabError> {
        let flows = scenario.draw_flows(seed);
        let mut config = self.router_config(scenario, &flows, seed);
        let mut claimed = config.clone();
        let _claim = config.cores.is_none().then(|| CoreClaim::for_router(&mut claimed)).transpose()?;
        config.cores = claimed.cores;
        config.poll = if self.file.chooses_poll { config.poll } else { claimed.poll };
        Cores::split(config.cores.as_deref())?.avoid_workers()?;

        let mut pair = Pair::connect(&self.file)?;
        pair.prepare(scenario, seed, &config)?;
        path::check_for_bypass(&mut pair)?;
        let trial = Trial::new(scenario, &flows, self.file.ports());
        let (sender, samples) = mpsc::sync_channel(SAMPLE_BACKLOG);
        let mut options = Options::default();
        options.samples = Some(sender);
        options.flow_counters = trial.counters.by_port.clone();
        options.hosts_mtu = Some(Dumbbell::mtu_for(&config));
        // It starts with the real links, by which its memory is sized.
        let router = Router::start(&config, options)?;
        let setup = router.setup();
        self.say(setup.ports.iter().map(ToString::to_string));
        self.say(setup.warnings.iter().map(|warning| format!("warning: {warning}")));
        let machines: BTreeMap<_, _> = pair.machines().collect();
        let host = Host { machines, ..host_of(setup, scenario.uses_offloads()) };

        let mut open = config.clone();
        open.ports.0.iter_mut().for_each(|(_, link)| *link = LinkConfig::default());
        router.remote().reconfigure(&open)?;
        path::check_through(&mut pair, &router, &self.interrupted)?;
        let ways = pair.one_way_times()?;
        let epoch = Instant::now() + LEAD + ways[0].max(ways[1]);
        for (_, link) in &mut config.ports.0 {
            link.starts_at = narrows_aqm::Instant::ZERO + epoch.duration_since(router.started_at());
        }
        router.remote().reconfigure(&config)?;
        pair.begin(epoch, ways);

        let around = Surroundings { samples, interrupted: &self.interrupted, progress };
        let mut seen = trial.run(router, epoch, &mut pair, &around)?;
        pair.finish(flows.len()).into_iter().for_each(|findings| trial.add_findings(&mut seen, findings));
        if let Some(loss) = pair.loss() {
            seen.is_cut_short = true;
            seen.faults = vec![loss];
        }
        seen.cautions.extend(slow_ssh(ways, &flows));
        Ok(Observation { host, ..seen })
    }
}

/// A sentence, if the way from host to host by SSH is long beside the flows' round trips.
fn slow_ssh(one_way_times: [Duration; 2], flows: &[Flow]) -> Option<String> {
    let way: Duration = one_way_times.iter().sum();
    let shortest_rtt = flows.iter().map(|flow| flow.rtt.duration()).min()?;
    (way > NEGLIGIBLE_WAY.max(shortest_rtt / 10)).then(|| {
        format!(
            "SSH takes {:.0} ms from one host to the other, so long flows start up to ten times as much late, and no pause between transfers is shorter",
            way.as_secs_f64() * 1e3
        )
    })
}

impl Engine for RemoteLab {
    type Error = LabError;

    fn run(
        &self,
        scenario: &Scenario,
        seed: u64,
        progress: &(dyn Fn(Duration) + Sync),
    ) -> Result<Observation, LabError> {
        on_own_thread(|| self.run_here(scenario, seed, progress))
    }
}

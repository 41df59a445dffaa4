//! What to run: a link, its traffic, and the settings to vary.

mod built_in;
mod draws;
mod flows;
mod impairments;
mod links;
mod network;
mod offloads;
mod phases;
mod plan;
mod plant;
mod programs;
mod spread;

use std::path::PathBuf;
use std::time::Duration;

use narrows_aqm::units::Span;
use narrows_aqm::{LinkConfig, SettingError};
use narrows_formats::Ports;
use serde::{Deserialize, Serialize};

pub use built_in::{BUILT_IN, BuiltIn};
pub use flows::{Direction, Flow, Group, SmallWindow, Stack, Traffic};
pub use offloads::Offloads;
pub use phases::Phase;
#[cfg(all(feature = "linux", target_os = "linux"))]
pub(crate) use plan::fingerprint_of;
pub use plan::{Case, Overrides, Plan};
pub use plant::PlantConfig;
pub(crate) use plant::RunningPlant;
pub use programs::Role;
pub use spread::Spread;

const DEFAULT_DURATION: Span = Span::from_millis(60_000);
const DEFAULT_RTT: Span = Span::from_millis(100);
const LONGEST_RUN_S: f64 = 1e6;
/// Ethernet, IPv4, and TCP with timestamps, as Linux sends them. An ACK is just this long.
pub(crate) const TCP_HEADERS_BYTES: u32 = 66;
pub(crate) const UDP_HEADERS_BYTES: u32 = 42;
/// Headers take up to 66 bytes.
pub(crate) const SMALLEST_PACKET_BYTES: u64 = 100;
/// Linux's TCP needs more.
pub(crate) const SMALLEST_TCP_PACKET_BYTES: u64 = 200;
/// An ICMP echo that holds a number.
pub(crate) const PROBE_BYTES: u16 = 50;
const SHORTEST_PROBE_INTERVAL_S: f64 = 0.05;
/// On a slow link, probes are rarer, so that they take no more than this share of it.
const PROBE_SHARE_OF_LINK: f64 = 0.002;
const MOST_GROUPS: usize = 200;
const MOST_FLOWS: u64 = 100_000;

/// One experiment. [`Plan`] gives scenarios with every default filled in.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Scenario {
    /// The report's heading.
    pub title: Option<String>,
    /// The length of a run, with its warm-up.
    pub duration: Option<Span>,
    /// The part that is left out of the statistics.
    pub warmup: Option<Span>,
    /// The first run's seed.
    pub seed: Option<u64>,
    /// How many runs to make, each with the next seed.
    pub repeats: Option<u32>,
    /// The bottleneck or, if there are `links`, the settings that they share.
    #[serde(default)]
    pub link: LinkConfig,
    /// Several bottlenecks, by name.
    pub links: Option<Ports>,
    /// The reverse path.
    pub reverse: Option<LinkConfig>,
    /// The traffic.
    pub flows: Vec<Group>,
    /// Named parts of a run, each with statistics of its own.
    pub phases: Option<Vec<Phase>>,
    /// Whether a latency probe goes along each group's path. By default it does.
    pub probe: Option<bool>,
    /// Whether the lab's hosts use TSO and GRO. By default they do on a link that single segments could not fill.
    pub offloads: Option<Offloads>,
    /// Dotted keys, each with a list of values: one case for each combination.
    // `Plan` takes this key out first. It is here for the schema, and so that a misspelling gets a suggestion.
    #[serde(default, skip_serializing)]
    #[cfg_attr(
        feature = "schema",
        schemars(with = "Option<std::collections::BTreeMap<String, Vec<serde_json::Value>>>")
    )]
    vary: Option<()>,
    /// Where its programs run, if it has any.
    #[serde(skip)]
    pub(crate) folder: Option<PathBuf>,
}

impl Scenario {
    /// The length of a run.
    pub fn duration(&self) -> Span {
        self.duration.unwrap_or(DEFAULT_DURATION)
    }

    /// The warm-up: by default a quarter of the run.
    pub fn warmup(&self) -> Span {
        self.warmup.unwrap_or(Span::from_seconds(self.duration().seconds() / 4.0))
    }

    /// The seed of each run.
    pub fn seeds(&self) -> impl Iterator<Item = u64> + use<> {
        let first = self.seed.unwrap_or(1);
        (0..self.repeats.unwrap_or(1)).map(move |repeat| first.wrapping_add(repeat.into()))
    }

    /// Every flow, with the draws of one seed.
    pub fn draw_flows(&self, seed: u64) -> Vec<Flow> {
        draws::draw(&self.flows, self.duration(), seed)
    }

    /// Whether the lab runs it with merged packets. Several `links` need AF_XDP, which has none.
    pub fn uses_offloads(&self) -> bool {
        let may_merge =
            |group: &&Group| (group.tcp.is_some() || group.command.is_some()) && group.count != Some(0);
        let links = Vec::from_iter(
            self.flows
                .iter()
                .filter(may_merge)
                .map(|group| self.link_in(group.direction.unwrap_or_default())),
        );
        self.links.is_none() && self.offloads.unwrap_or_default().are_used_for(&links)
    }

    /// The time between probes, if there are any.
    pub(crate) fn probe_interval(&self) -> Option<Duration> {
        let links = self.bottlenecks().into_iter().map(|(_, link)| link).chain(&self.reverse);
        let slowest = links.filter_map(LinkConfig::nominal_bytes_per_s).fold(f64::INFINITY, f64::min);
        let interval_s =
            (f64::from(PROBE_BYTES) / (PROBE_SHARE_OF_LINK * slowest)).max(SHORTEST_PROBE_INTERVAL_S);
        (self.probe != Some(false)).then(|| Duration::from_secs_f64(interval_s))
    }

    /// Checks the settings and fills in the defaults. Traces have been loaded.
    fn complete(&mut self) -> Result<(), SettingError> {
        let (duration, warmup) = (self.duration(), self.warmup());
        SettingError::unless(duration.seconds() >= 1.0, "duration", "must be at least 1s")?;
        SettingError::unless(duration.seconds() <= LONGEST_RUN_S, "duration", "must be at most 1000000s")?;
        SettingError::unless(
            warmup < duration,
            "warmup",
            format!("must be shorter than the `duration` of {duration}"),
        )?;
        self.duration = Some(duration);
        self.warmup = Some(warmup);
        self.seed.get_or_insert(1);
        SettingError::unless(*self.repeats.get_or_insert(1) > 0, "repeats", "must be at least 1")?;

        self.complete_phases()?;
        self.spread_link_settings()?;
        self.complete_flows()?;
        self.complete_links()?;
        self.complete_joint_gains()
    }

    fn complete_flows(&mut self) -> Result<(), SettingError> {
        let duration = self.duration();
        for position in 0..self.flows.len() {
            let link_pps = self.slowest_pps(&self.flows[position]);
            self.check_packet(&self.flows[position])
                .and_then(|()| self.check_way(&self.flows[position]))
                .and_then(|default_rtt| {
                    self.flows[position].complete(position, duration, default_rtt, link_pps)
                })
                .map_err(|error| error.under(&position.to_string()).under("flows"))?;
        }
        let rule = format!("must list from 1 to {MOST_GROUPS} groups");
        SettingError::unless((1..=MOST_GROUPS).contains(&self.flows.len()), "flows", rule)?;
        SettingError::unless(
            self.flow_count() <= MOST_FLOWS,
            "flows",
            format!("may number at most {MOST_FLOWS}"),
        )
    }

    fn check_packet(&self, group: &Group) -> Result<(), SettingError> {
        let Some(packet) = group.packet else { return Ok(()) };
        let least_bytes = if group.tcp.is_some() { SMALLEST_TCP_PACKET_BYTES } else { SMALLEST_PACKET_BYTES };
        let most_bytes = self.link.packet_bytes();
        let rule = format!("must be from {least_bytes}B to the link's `packet` of {most_bytes}B");
        SettingError::unless((least_bytes..=most_bytes).contains(&packet.bytes()), "packet", rule)
    }

    /// The size of a group's full frames.
    pub(crate) fn frame_bytes(&self, group: &Group) -> u64 {
        group.packet.map_or(self.link.packet_bytes(), |packet| packet.bytes())
    }

    /// The flows of all the groups.
    pub fn flow_count(&self) -> u64 {
        self.flows.iter().map(|group| u64::from(group.count.unwrap_or(1))).sum()
    }
}

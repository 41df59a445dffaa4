//! The lab's addresses and ports, its router's settings, and its limits. `narrows check` needs these on any system.
//!
//! Each group of flows has a pair of addresses, whose routes carry its TCP settings. Each flow has a port, by which
//! the router knows its delay. Programs choose their own ports, so each of their flows has addresses of its own.

use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::ops::RangeInclusive;

use narrows_aqm::algorithm::AqmConfig;
use narrows_aqm::rules::DelayRule;
use narrows_aqm::units::Span;
use narrows_aqm::{LinkConfig, SettingError};
use narrows_formats::{Mode, RouterConfig};

use crate::scenario::{
    Direction, Flow, Offloads, SMALLEST_PACKET_BYTES, SMALLEST_TCP_PACKET_BYTES, Scenario, Traffic,
};

pub(crate) const LEFT_PORT: &str = "left";
pub(crate) const RIGHT_PORT: &str = "right";
const MOST_FLOWS: u16 = 2000;
pub(crate) const IPERF_PORTS: RangeInclusive<u16> = 10_000..=10_000 + MOST_FLOWS;
pub(crate) const FIRST_OTHER_PORT: u16 = 20_000;
/// Each takes two of the router's 32 ports, and the hosts two more.
const MOST_LINKS: usize = 15;
/// A run's time series stay in memory until it ends.
const LONGEST_RUN_S: f64 = 6.0 * 3600.0;
/// Without jumbo frames, native XDP on a veth allows little more.
const LARGEST_PACKET_BYTES: u64 = 3400;

/// A group's addresses on the left and on the right.
pub(crate) fn addresses(group: usize) -> [Ipv4Addr; 2] {
    [1, 2].map(|host| Ipv4Addr::new(198, 19, group as u8, host))
}

/// A flow's ends on the left and on the right. A short transfer leaves its sender's port to the kernel.
pub(crate) fn ends(index: usize, flow: &Flow) -> [SocketAddrV4; 2] {
    let first_port = if flow.traffic == Traffic::Bulk { *IPERF_PORTS.start() } else { FIRST_OTHER_PORT };
    let own_pair =
        || [3, 4].map(|host| Ipv4Addr::new(198, 19, flow.group as u8, host + 2 * flow.member as u8));
    let pair = if flow.traffic == Traffic::Command { own_pair() } else { addresses(flow.group) };
    pair.map(|address| SocketAddrV4::new(address, first_port + index as u16))
}

/// The port that is a link, and the one by which its packets come back.
pub(crate) fn port_names(link: usize) -> [String; 2] {
    [format!("link{link}"), format!("after{link}")]
}

/// In a chain, the ports beyond the two that lead to the hosts.
fn chain_ports(scenario: &Scenario) -> Vec<(String, LinkConfig)> {
    let links = scenario.links_with_own_delays().into_iter().take(scenario.bottlenecks().len());
    let pair = |(position, (_, link))| {
        let link = with_groups_by_address(link, scenario);
        port_names(position).into_iter().zip([with_gains_by_port(link, scenario), LinkConfig::default()])
    };
    links.enumerate().flat_map(pair).collect()
}

fn with_groups_by_address(mut link: LinkConfig, scenario: &Scenario) -> LinkConfig {
    scenario.resolve_groups(&mut link, |position| vec![rule_for_group(position, Span::default())]);
    link
}

fn rule_for_group(position: usize, delay: Span) -> DelayRule {
    let mut rule = DelayRule::new(delay);
    rule.address = format!("198.19.{position}.0/24").parse().ok();
    rule
}

/// Joint gains name the scenario's links, which the router knows by their ports.
fn with_gains_by_port(mut link: LinkConfig, scenario: &Scenario) -> LinkConfig {
    if let Some(AqmConfig::StateFeedback(law)) = &mut link.aqm
        && let Some(gains) = &mut law.gains
    {
        let by_port = scenario.bottlenecks().into_iter().enumerate().filter_map(|(position, (name, _))| {
            let [port, _] = port_names(position);
            Some((port, gains.remove(name)?))
        });
        *gains = by_port.collect();
    }
    link
}

pub(crate) fn router_config(scenario: &Scenario, flows: &[Flow], seed: u64) -> RouterConfig {
    let is_chain = scenario.links.is_some();
    let link = |direction: Direction| {
        // In a chain, the hosts' ports only add the rest of each flow's delay.
        let mut link = scenario.link_in(if is_chain { Direction::Reverse } else { direction });
        let has_own_delay = link.shapes_delay();
        let delay = |group, rtt| {
            let delays = if is_chain || has_own_delay {
                scenario.delays_beyond_links(group, rtt)
            } else {
                scenario.one_way_delays(rtt)
            };
            delays[direction as usize]
        };
        let by_flow = flows.iter().enumerate().map(|(index, flow)| {
            let mut rule = DelayRule::new(delay(&scenario.flows[flow.group], flow.rtt));
            let [_, end] = ends(index, flow);
            match flow.traffic {
                Traffic::Command => rule.address = Some(IpAddr::from(*end.ip()).into()),
                _ => rule.port = Some(end.port().into()),
            }
            rule
        });
        // For the probe, which takes the middle of a range.
        let by_group = scenario.flows.iter().enumerate().map(|(position, group)| {
            rule_for_group(position, delay(group, group.rtt.unwrap_or_default().at(0.5)))
        });
        // A program may use any port, so addresses come first.
        let (by_address, by_port): (Vec<_>, Vec<_>) = by_flow.partition(|rule| rule.address.is_some());
        let delays = by_address.into_iter().chain(by_port).chain(by_group).collect();
        if has_own_delay {
            link.delay = Some(scenario.own_delay(&link, direction));
            link.added_delays = delays;
        } else {
            link.delay_rules = Some(delays);
        }
        with_groups_by_address(link, scenario)
    };
    let mut config =
        RouterConfig::bridge([(LEFT_PORT, link(Direction::Reverse)), (RIGHT_PORT, link(Direction::Forward))]);
    if is_chain {
        config.mode = Mode::Route;
        config.ports.0.extend(chain_ports(scenario));
    }
    config.seed = Some(seed);
    config
}

/// Refuses what no lab can run.
pub fn check_for_lab(scenario: &Scenario) -> Result<(), SettingError> {
    let rule = format!("may number at most {} in the lab", MOST_FLOWS);
    SettingError::unless(scenario.flow_count() <= MOST_FLOWS.into(), "flows", rule)?;
    SettingError::unless(
        scenario.duration().seconds() <= LONGEST_RUN_S,
        "duration",
        "must be at most 6h in the lab",
    )?;
    if let Some(position) =
        scenario.flows.iter().position(|group| group.tcp.is_some() && group.l4s == Some(true))
    {
        let rule = "is only for UDP in the lab, because Linux's TCP sends ECT(0); use `narrows sim`, or remove it and give dualpi2 `any_ect: true`";
        return Err(SettingError::new("l4s", rule).under(&position.to_string()).under("flows"));
    }
    let has_tcp = scenario.flows.iter().any(|group| group.tcp.is_some() || group.command.is_some());
    let least_bytes = if has_tcp { SMALLEST_TCP_PACKET_BYTES } else { SMALLEST_PACKET_BYTES };
    let fits = (least_bytes..=LARGEST_PACKET_BYTES).contains(&scenario.link.packet_bytes());
    SettingError::unless(
        fits,
        "packet",
        format!("must be from {least_bytes}B to {LARGEST_PACKET_BYTES}B in the lab"),
    )
    .map_err(|error| error.under("link"))?;
    let rule = format!("may number at most {} in the lab", MOST_LINKS);
    SettingError::unless(scenario.bottlenecks().len() <= MOST_LINKS, "links", rule)?;
    let rule = "cannot be true with `links`, which the lab routes on AF_XDP";
    SettingError::unless(
        scenario.links.is_none() || scenario.offloads != Some(Offloads::On),
        "offloads",
        rule,
    )?;
    let config = router_config(scenario, &scenario.draw_flows(1), 1);
    config.effective().map(drop).map_err(|_| {
        SettingError::new("link", "needs over 4GB for frames; lower the rate, `buffer` or `rtt`")
    })
}

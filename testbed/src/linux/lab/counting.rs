//! Counts each flow's drops and marks in the router, and its repairs at its sender.

use std::collections::BTreeMap;

use narrows_formats::statistics::LinkReading;
use narrows_router::{FlowCounter, Router, RouterError};

use crate::linux::net::TcpInfo;
use crate::results::{FlowTotals, Observation, Repairs};
use crate::scenario::{Direction, Flow, Role, Scenario, Traffic};
use crate::topology::{FIRST_OTHER_PORT, IPERF_PORTS, ends, port_names};

/// A program's data seems to go the wrong way if so many times more does.
const WRONG_WAY_RATIO: u64 = 4;

/// The counters of the links that carry data.
pub(super) struct LinkCounters {
    /// The router's ports that are the forward links, and then the reverse path's.
    ports: Vec<String>,
    pub by_port: BTreeMap<String, FlowCounter>,
    /// For each group, those on its data's path.
    paths: Vec<Vec<FlowCounter>>,
    /// For each group of commands, the one that its answers cross.
    answers: Vec<Option<FlowCounter>>,
}

impl LinkCounters {
    pub fn new(scenario: &Scenario, flows: &[Flow], [left, right]: [&str; 2]) -> Self {
        let forward = (0..scenario.bottlenecks().len()).map(|link| match scenario.links {
            Some(_) => port_names(link)[0].clone(),
            None => right.to_owned(),
        });
        let ports = Vec::from_iter(forward.chain([left.to_owned()]));
        let flow_ports = *IPERF_PORTS.start()..FIRST_OTHER_PORT + scenario.flow_count() as u16;
        let commands = flows.iter().enumerate().filter(|(_, flow)| flow.traffic == Traffic::Command);
        let command_ends = commands.flat_map(|(index, flow)| ends(index, flow));
        let sources = BTreeMap::from_iter(command_ends.map(|end| ((*end.ip()).into(), end.port())));
        let mut by_port = BTreeMap::new();
        let mut counter_of = |link: usize| {
            let new = || FlowCounter::new(flow_ports.clone()).with_sources(sources.clone());
            by_port.entry(ports[link].clone()).or_insert_with(new).clone()
        };
        let (mut paths, mut answers) = (Vec::new(), Vec::new());
        for group in &scenario.flows {
            let (path, way_back) = match group.direction.unwrap_or_default() {
                Direction::Forward => (scenario.path_of(group), ports.len() - 1),
                Direction::Reverse => (vec![ports.len() - 1], 0),
            };
            paths.push(path.into_iter().map(&mut counter_of).collect());
            answers.push(group.command.as_ref().map(|_| counter_of(way_back)));
        }
        Self { ports, by_port, paths, answers }
    }

    /// The forward links', and then the reverse path's.
    pub fn link_readings(&self, router: &Router) -> Result<Vec<LinkReading>, RouterError> {
        let mut by_name = router.link_readings()?;
        Ok(self.ports.iter().filter_map(|name| by_name.remove(name)).collect())
    }

    /// What has left the last link of a command's path. For other flows it is zero.
    pub fn payload_bytes(&self, index: usize, flow: &Flow) -> u64 {
        self.paths[flow.group]
            .last()
            .map_or(0, |counter| counter.tally(ends(index, flow)[0].port()).payload_bytes)
    }

    /// Adds a sentence for each group whose programs did not send as the scenario says.
    pub fn judge_programs(&self, scenario: &Scenario, flows: &[Flow], seen: &mut Observation) {
        for (position, group) in scenario.flows.iter().enumerate() {
            let Some(answers) = &self.answers[position] else { continue };
            let members = || flows.iter().enumerate().filter(|(_, flow)| flow.group == position);
            let data_bytes: u64 = members().map(|(index, flow)| self.payload_bytes(index, flow)).sum();
            let answer_bytes: u64 =
                members().map(|(index, flow)| answers.tally(ends(index, flow)[0].port()).payload_bytes).sum();
            let name = group.name.as_deref().unwrap_or_default().escape_debug();
            if answer_bytes > WRONG_WAY_RATIO * data_bytes {
                let other =
                    if group.sender == Some(Role::Server) { Role::Client } else { Role::Server }.name();
                let sentences = if data_bytes == 0 { &mut seen.faults } else { &mut seen.cautions };
                sentences.push(format!("most of the data of `{name}` came from its {other}, and so was not measured; set `sender: {other}`"));
            } else if members().any(|(index, flow)| self.totals(index, flow).is_empty()) {
                seen.faults.push(format!("a flow of `{name}` sent nothing through the link; its client must start, and go to $NARROWS_FAR_HOST"));
            }
        }
    }

    /// All that the links know of the flow with this index.
    pub fn totals(&self, index: usize, flow: &Flow) -> FlowTotals {
        let port = ends(index, flow)[0].port();
        let mut totals = FlowTotals::default();
        for (hop, counter) in self.paths[flow.group].iter().enumerate() {
            totals.add_link(counter.tally(port), hop == 0);
        }
        totals
    }
}

/// Follows the kernel's counts for a flow's sockets, one after another. They are short, and may wrap.
#[derive(Clone, Copy, Default)]
pub(super) struct RepairMeter {
    pub repairs: Repairs,
    pub lacks_timeouts: bool,
    /// As the present socket last had them.
    retransmissions: u32,
    timeouts: u16,
}

impl RepairMeter {
    pub fn update(&mut self, sender: &TcpInfo) {
        let timeouts = sender.timeouts.unwrap_or(0);
        self.repairs += Repairs {
            retransmissions: sender.retransmissions.wrapping_sub(self.retransmissions).into(),
            timeouts: timeouts.wrapping_sub(self.timeouts).into(),
        };
        self.lacks_timeouts = sender.timeouts.is_none();
        self.retransmissions = sender.retransmissions;
        self.timeouts = timeouts;
    }

    pub fn begin_socket(&mut self) {
        self.retransmissions = 0;
        self.timeouts = 0;
    }
}

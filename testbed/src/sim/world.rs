//! One run: the events, and what each does.

use std::cmp::Reverse;
use std::time::Duration;

use narrows_aqm::{Instant, Rng, SettingError};

use super::agenda::{Agenda, Alarm};
use super::host::{Host, Outbox};
use super::network::{Hop, Network, PlainReverse};
use super::packet::{Kind, SimPacket, conditions_for};
use super::records::Records;
use crate::results::{FlowTotals, Observation, PhaseLog, Reading};
use crate::scenario::{Direction, Flow, Group, PROBE_BYTES, Scenario, Traffic};

/// For a law that has no period of its own.
const SAMPLE_PERIOD: Duration = Duration::from_millis(10);
/// In one stretch of the agenda's wheel.
const PACKETS_PER_STRETCH: f64 = 8.0;
/// A sender does not grow its window while more than this waits for its access link, much as in Linux.
const ACCESS_BACKLOG_PACKETS: f64 = 16.0;

#[derive(Clone, Copy)]
enum Event {
    /// A packet has crossed its sender's access link.
    Launch(SimPacket),
    Arrive(SimPacket),
    Wake(u32),
    RunLaw(usize),
    SampleLink(usize),
    SampleFlows,
    Probe,
    EndWarmup,
    PhaseBoundary,
}

/// Where the packets of a flow, or of a group's probe, go. Data is first in each pair, and answers second.
#[derive(Clone, Copy)]
struct Route {
    group: usize,
    /// The propagation that is not the links' own.
    delays: [Duration; 2],
}

struct Endpoint {
    host: Host,
    alarm: Alarm,
    /// The access link's nanoseconds for a byte.
    access_ns_per_byte: Option<f64>,
    /// When that link, or the sender's pacing, next lets a packet go.
    free_at: Instant,
}

pub(super) struct World<'a> {
    scenario: &'a Scenario,
    flows: &'a [Flow],
    agenda: Agenda<Event>,
    network: Network,
    /// Stands in for the last link, if the scenario has no `reverse`.
    plain_reverse: Option<PlainReverse>,
    /// By group: the links that its data crosses, and those that its answers cross.
    paths: Vec<[Vec<usize>; 2]>,
    endpoints: Vec<Endpoint>,
    /// Apart from the endpoints, to stay in the cache.
    routes: Vec<Route>,
    probe_routes: Vec<Route>,
    outbox: Outbox,
    records: Records<'a>,
    phases: PhaseLog<'a>,
    at_warmup: Vec<FlowTotals>,
    end: Instant,
}

impl<'a> World<'a> {
    pub fn new(scenario: &'a Scenario, flows: &'a [Flow], seed: u64) -> Result<Self, SettingError> {
        let mut links = scenario.links_with_own_delays();
        let first_flow = |group: usize| flows.partition_point(|flow| flow.group < group) as u32;
        for (_, link) in &mut links {
            scenario.resolve_groups(link, |group| {
                conditions_for(group, first_flow(group)..first_flow(group + 1))
            });
        }
        let stream = |position: usize| seed.wrapping_mul(links.len() as u64).wrapping_add(position as u64);
        let hops = links
            .iter()
            .enumerate()
            .map(|(position, (name, config))| Hop::new(name, config, stream(position)));
        let network = Network::new(hops.collect::<Result<_, _>>()?, flows.len());
        let path = |group: &Group| {
            let ways =
                [scenario.path_of(group), Vec::from_iter(scenario.reverse.as_ref().map(|_| links.len() - 1))];
            oriented(group.direction.unwrap_or_default(), ways)
        };
        let route = |group: usize, rtt| {
            let delays =
                scenario.delays_beyond_links(&scenario.flows[group], rtt).map(|delay| delay.duration());
            Route { group, delays: oriented(scenario.flows[group].direction.unwrap_or_default(), delays) }
        };
        // The links have the streams from `seed` on.
        let mut host_streams = Rng::new(!seed);
        let endpoint = |(index, flow): (usize, &Flow)| Endpoint {
            host: Host::new(index, flow, scenario, host_streams.fork()),
            alarm: Alarm::default(),
            access_ns_per_byte: scenario.flows[flow.group].access.map(|rate| 1e9 / rate.bytes_per_s()),
            free_at: Instant::ZERO,
        };
        let bytes_per_s: f64 = links.iter().filter_map(|(_, link)| link.peak_bytes_per_s()).sum();
        let total_pps = (bytes_per_s / scenario.link.packet_bytes() as f64).max(1.0);
        let longest_rtt = flows.iter().map(|flow| flow.rtt).max().unwrap_or_default();
        let groups = scenario.flows.iter().enumerate();
        let mut world = Self {
            scenario,
            flows,
            agenda: Agenda::new(
                Duration::from_secs_f64(PACKETS_PER_STRETCH / total_pps),
                longest_rtt.duration(),
            ),
            network,
            plain_reverse: scenario.reverse.is_none().then(PlainReverse::default),
            paths: scenario.flows.iter().map(path).collect(),
            endpoints: flows.iter().enumerate().map(endpoint).collect(),
            routes: flows.iter().map(|flow| route(flow.group, flow.rtt)).collect(),
            probe_routes: groups
                .map(|(position, group)| route(position, group.rtt.unwrap_or_default().at(0.5)))
                .collect(),
            outbox: Outbox::default(),
            records: Records::new(scenario, flows),
            phases: PhaseLog::new(scenario, flows),
            at_warmup: Vec::new(),
            end: Instant::ZERO + scenario.duration().duration(),
        };
        world.agenda.add(Instant::ZERO + scenario.warmup().duration(), Event::EndWarmup);
        for time in scenario.phase_boundaries() {
            world.agenda.add(Instant::ZERO + time, Event::PhaseBoundary);
        }
        for (hop, (_, config)) in links.iter().enumerate() {
            world.repeat(Instant::ZERO, Event::RunLaw(hop));
            if config.nominal_bytes_per_s().is_some() {
                world.repeat(Instant::ZERO, Event::SampleLink(hop));
            }
        }
        world.repeat(Instant::ZERO, Event::SampleFlows);
        world.repeat(Instant::ZERO, Event::Probe);
        (0..flows.len()).for_each(|flow| world.settle(Instant::ZERO, flow));
        Ok(world)
    }

    /// Handles up to `most_events`, and gives the time reached; `None` once the run is over.
    pub fn advance(&mut self, most_events: u32) -> Option<Instant> {
        let (mut now, after_end) = (Instant::ZERO, self.end + Duration::from_nanos(1));
        for _ in 0..most_events {
            let link_due =
                self.network.wakings.peek().map_or(after_end, |Reverse((at, _))| after_end.min(*at));
            if let Some((at, event)) = self.agenda.take_before(link_due) {
                now = at;
                self.handle(now, event);
            } else {
                let Reverse((at, hop)) = self.network.wakings.pop().filter(|_| link_due < after_end)?;
                now = at;
                self.drain(now, hop);
            }
        }
        Some(now)
    }

    #[inline]
    fn handle(&mut self, now: Instant, event: Event) {
        match event {
            Event::Launch(packet) => return self.forward(now, packet),
            Event::Arrive(packet) => return self.arrive(now, packet),
            Event::Wake(flow) => {
                let Endpoint { host, alarm, .. } = &mut self.endpoints[flow as usize];
                alarm.ring(now);
                host.wake(now, &mut self.outbox);
                return self.settle(now, flow as usize);
            }
            Event::RunLaw(hop) => self.network.run_law(now, hop),
            Event::SampleLink(hop) => self.records.seen.series.link.push(self.network.sample(now, hop)),
            Event::SampleFlows => {
                self.records.sample_flows(now, self.endpoints.iter().map(|endpoint| &endpoint.host))
            }
            Event::Probe => {
                let (number, group) = self.records.begin_probe(now);
                let (ecn, kind) = (self.scenario.flows[group].codepoint(), Kind::Probe);
                self.forward(
                    now,
                    SimPacket {
                        number,
                        flow: group as u32,
                        len_bytes: PROBE_BYTES,
                        kind,
                        ecn,
                        ..SimPacket::default()
                    },
                );
            }
            Event::EndWarmup => {
                self.network.restart_statistics(now);
                self.plain_reverse.iter_mut().for_each(|way| way.restart(now));
                self.at_warmup = self.flow_totals();
            }
            Event::PhaseBoundary => {
                let reading = Reading { links: self.network.readings(now), flows: self.flow_totals() };
                self.phases.note(now.since(Instant::ZERO), reading);
            }
        }
        self.repeat(now, event);
    }

    /// Puts a periodic event on the agenda again. The last sample comes at the very end.
    fn repeat(&mut self, now: Instant, event: Event) {
        let period = |hop: usize| self.network.hops[hop].period();
        let to_end = |interval: Duration| Some((now + interval).min(self.end)).filter(|_| now < self.end);
        let next = match event {
            Event::RunLaw(hop) => period(hop).map(|period| now + period),
            Event::SampleLink(hop) => {
                to_end(self.records.link_interval(period(hop).unwrap_or(SAMPLE_PERIOD)))
            }
            Event::SampleFlows => to_end(self.records.flow_interval()),
            Event::Probe => self.records.probe_interval().map(|interval| now + interval),
            _ => None,
        };
        next.into_iter().for_each(|at| self.agenda.add(at, event));
    }

    #[inline]
    fn arrive(&mut self, now: Instant, packet: SimPacket) {
        match packet.kind {
            _ if packet.is_corrupt() => {}
            Kind::Probe => self.forward(now, SimPacket { kind: Kind::ProbeReply, hops: 0, ..packet }),
            Kind::ProbeReply => self.records.end_probe(now, packet.number),
            _ => {
                let Endpoint { host, access_ns_per_byte, free_at, .. } =
                    &mut self.endpoints[packet.flow as usize];
                let may_grow = access_ns_per_byte.is_none_or(|ns_per_byte| {
                    free_at.nanos_since(now) as f64
                        <= ACCESS_BACKLOG_PACKETS * self.scenario.link.packet_bytes() as f64 * ns_per_byte
                });
                host.receive(now, &packet, may_grow, &mut self.outbox);
                self.settle(now, packet.flow as usize);
            }
        }
    }

    /// Sends what a flow has put in the outbox, and sets its alarm.
    #[inline]
    fn settle(&mut self, now: Instant, flow: usize) {
        for position in 0..self.outbox.packets.len() {
            let packet = self.outbox.packets[position];
            let Endpoint { host, access_ns_per_byte, free_at, .. } = &mut self.endpoints[flow];
            match access_ns_per_byte.iter().copied().chain(host.pacing_ns_per_byte()).reduce(f64::max) {
                Some(ns_per_byte) if !packet.is_answer() => {
                    *free_at = now.max(*free_at)
                        + Duration::from_nanos((f64::from(packet.len_bytes) * ns_per_byte).round() as u64);
                    self.agenda.add(*free_at, Event::Launch(packet));
                }
                _ => self.forward(now, packet),
            }
        }
        self.outbox.packets.clear();
        if let Some(began) = self.outbox.finished.take() {
            self.records.end_transfer(flow, began, now, true);
        }
        let Endpoint { host, alarm, .. } = &mut self.endpoints[flow];
        if let Some(at) = alarm.cover(host.deadline()) {
            self.agenda.add(at, Event::Wake(flow as u32));
        }
    }

    /// Takes a packet to its next link or, after the last, on its way to its host.
    #[inline]
    fn forward(&mut self, now: Instant, packet: SimPacket) {
        let route = match packet.kind {
            Kind::Probe | Kind::ProbeReply => &self.probe_routes[packet.flow as usize],
            _ => &self.routes[packet.flow as usize],
        };
        let way = usize::from(packet.is_answer());
        match self.paths[route.group][way].get(usize::from(packet.hops)) {
            Some(&hop) => {
                self.network.enter(now, hop, SimPacket { hops: packet.hops + 1, ..packet });
                self.drain(now, hop);
            }
            None => {
                if let Some(plain_reverse) = self.plain_reverse.as_mut().filter(|_| packet.is_answer()) {
                    plain_reverse.count(&packet);
                }
                self.agenda.add(now + route.delays[way], Event::Arrive(packet));
            }
        }
    }

    fn drain(&mut self, now: Instant, hop: usize) {
        while let Some(packet) = self.network.leave(now, hop) {
            self.forward(now, packet);
        }
    }

    fn flow_totals(&self) -> Vec<FlowTotals> {
        let mut all = self.network.totals.clone();
        for (totals, Endpoint { host, .. }) in all.iter_mut().zip(&self.endpoints) {
            totals.received_bytes = host.received_bytes;
            totals.repairs = host.repairs();
        }
        all
    }

    pub fn finish(mut self) -> Observation {
        for (index, (flow, Endpoint { host, .. })) in self.flows.iter().zip(&self.endpoints).enumerate() {
            let (connection, is_long) = (host.connection(), flow.traffic == Traffic::Bulk);
            if let Some((began, _)) = connection.filter(|_| !is_long) {
                self.records.end_transfer(index, began, Instant::ZERO + flow.stop.duration(), false);
            }
            let least_rtt_s =
                connection.filter(|_| is_long).and_then(|(_, open)| open.sender_state().least_rtt_s);
            self.records.seen.least_rtt_ms.push(least_rtt_s.map(|rtt_s| (rtt_s * 1e9).round() / 1e6));
        }
        let flows = self.flows.iter().zip(&self.endpoints);
        let unstarted = flows.filter(|(flow, endpoint)| {
            flow.traffic == Traffic::Bulk && flow.had_time_to_connect() && endpoint.host.received_bytes == 0
        });
        if let count @ 1.. = unstarted.count() {
            self.records.seen.cautions.push(format!(
                "{count} of the long TCP flows never connected; their handshakes were dropped"
            ));
        }
        self.records.seen.set_links(self.scenario, self.network.statistics(self.end));
        let at_end = self.flow_totals();
        self.records.seen.set_flows(&self.at_warmup, &at_end);
        self.records.warn_of_stacks(&at_end);
        self.records.seen.phases = self.phases.finish();
        if let Some(plain_reverse) = &self.plain_reverse {
            self.records.seen.reverse = plain_reverse.statistics(self.end);
        }
        self.records.finish()
    }
}

/// Turns a forward and a reverse thing into the data's and the answers'.
fn oriented<T>(direction: Direction, [forward, reverse]: [T; 2]) -> [T; 2] {
    if direction == Direction::Forward { [forward, reverse] } else { [reverse, forward] }
}

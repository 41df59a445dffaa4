//! The two ends of one flow.

use std::time::Duration;

use narrows_aqm::{Instant, Rng};

use super::clock::{is_due, seconds};
use super::packet::{Kind, SimPacket};
use super::tcp::{Connection, Recipe, Wire};
use crate::results::Repairs;
use crate::scenario::{Flow, RunningPlant, Scenario, Traffic, UDP_HEADERS_BYTES};

/// What a flow gives to the rest of the simulation.
#[derive(Default)]
pub(super) struct Outbox {
    pub packets: Vec<SimPacket>,
    /// When a short transfer that has just finished began.
    pub finished: Option<Instant>,
}

/// One connection after another.
struct Transfers {
    connection: Option<Connection>,
    /// Of each; endless for a long flow.
    size_bytes: u64,
    /// When the latest began.
    began: Instant,
    pause: Duration,
    recipe: Box<Recipe>,
    /// By those that have ended.
    repairs: Repairs,
}

#[allow(clippy::large_enum_variant, reason = "nearly every flow is TCP")]
enum Source {
    Tcp(Transfers),
    Udp { began: Instant, gap_ns: f64 },
    Plant(RunningPlant),
}

pub(super) struct Host {
    source: Source,
    /// What its data looks like. `number` counts datagrams.
    template: SimPacket,
    /// When the next connection opens, or the next datagram goes.
    next_start: Option<Instant>,
    stop: Instant,
    /// Payload, in order.
    pub received_bytes: u64,
}

impl Host {
    pub fn new(index: usize, flow: &Flow, scenario: &Scenario, rng: Rng) -> Self {
        let group = &scenario.flows[flow.group];
        let frame_bytes = scenario.frame_bytes(group);
        let began = Instant::ZERO + flow.start.duration();
        let tcp = |size_bytes: u64, pause| {
            let recipe = Box::new(Recipe::new(group, frame_bytes, size_bytes, rng));
            let repairs = Repairs::default();
            (
                Kind::Segment,
                Source::Tcp(Transfers { connection: None, size_bytes, began, pause, recipe, repairs }),
            )
        };
        let (kind, source) = match flow.traffic {
            // The simulator has refused any command.
            Traffic::Bulk | Traffic::Command => tcp(u64::MAX, Duration::ZERO),
            Traffic::Transfers(size, pause) => tcp(size.bytes(), pause.duration()),
            Traffic::Constant(rate) => (
                Kind::Datagram,
                Source::Udp { began, gap_ns: 1e9 * scenario.wire_bytes(group) / rate.bytes_per_s() },
            ),
            Traffic::Plant => (
                Kind::Sample,
                Source::Plant(RunningPlant::new(group.plant.unwrap_or_default(), flow.start.seconds())),
            ),
        };
        let connection = if kind == Kind::Sample { scenario.priced_port() } else { 0 };
        let (len_bytes, ecn) = (frame_bytes as u16, group.codepoint());
        let template =
            SimPacket { flow: index as u32, connection, len_bytes, kind, ecn, ..SimPacket::default() };
        Self {
            source,
            template,
            next_start: Some(began),
            stop: Instant::ZERO + flow.stop.duration(),
            received_bytes: 0,
        }
    }

    /// When [`wake`](Self::wake) next has something to do.
    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        let soonest = self.connection().map_or(self.next_start, |(_, connection)| connection.deadline());
        soonest.filter(|&at| at < self.stop)
    }

    pub fn wake(&mut self, now: Instant, outbox: &mut Outbox) {
        if !is_due(self.deadline(), now) || now >= self.stop {
            return;
        }
        let template = &mut self.template;
        match &mut self.source {
            Source::Udp { began, gap_ns } => {
                outbox.packets.push(*template);
                template.number += 1;
                self.next_start =
                    Some(*began + Duration::from_nanos((template.number as f64 * *gap_ns) as u64));
            }
            Source::Plant(plant) => {
                outbox.packets.push(SimPacket {
                    number: now.as_nanos(),
                    value: plant.sample(seconds(now)) as f32,
                    ..*template
                });
                self.next_start = Some(next_sample(plant, now));
            }
            Source::Tcp(Transfers { connection: Some(connection), size_bytes, .. }) => {
                connection
                    .wake(now, &mut Wire { template, size_bytes: *size_bytes, packets: &mut outbox.packets });
            }
            Source::Tcp(transfers) => {
                template.connection = template.connection.wrapping_add(1);
                let wire =
                    &mut Wire { template, size_bytes: transfers.size_bytes, packets: &mut outbox.packets };
                transfers.connection = Some(transfers.recipe.connect(now, wire));
                transfers.began = now;
            }
        }
    }

    /// Takes a packet at whichever end it was for.
    #[inline]
    pub fn receive(&mut self, now: Instant, packet: &SimPacket, may_grow: bool, outbox: &mut Outbox) {
        let template = &self.template;
        let Source::Tcp(transfers) = &mut self.source else {
            return self.receive_datagram(now, packet, outbox);
        };
        let is_current = packet.connection == template.connection && now < self.stop;
        let Some(connection) = transfers.connection.as_mut().filter(|_| is_current) else { return };
        let wire = &mut Wire { template, size_bytes: transfers.size_bytes, packets: &mut outbox.packets };
        if packet.kind == Kind::Ack {
            return connection.receive_ack(now, packet, may_grow, wire);
        }
        self.received_bytes += connection.receive_segment(now, packet, wire);
        if wire.payload_before(connection.in_order()) == transfers.size_bytes {
            outbox.finished = Some(transfers.began);
            self.next_start = Some(now + transfers.pause);
            transfers.repairs += connection.sender_state().repairs;
            transfers.connection = None;
        }
    }

    fn receive_datagram(&mut self, now: Instant, packet: &SimPacket, outbox: &mut Outbox) {
        if !packet.is_answer() {
            self.received_bytes += u64::from(u32::from(packet.len_bytes) - UDP_HEADERS_BYTES);
        }
        let Source::Plant(plant) = &mut self.source else { return };
        if packet.is_answer() {
            plant.actuate(
                seconds(now),
                seconds(Instant::from_nanos(packet.number)),
                packet.value.into(),
                packet.price.into(),
            );
            self.next_start = Some(next_sample(plant, now));
        } else {
            let value = plant.config.control(seconds(now), packet.value.into()) as f32;
            outbox.packets.push(SimPacket { kind: Kind::Input, value, hops: 0, ..*packet });
        }
    }

    /// For a sender that leaves its pacing to the network.
    #[inline]
    pub fn pacing_ns_per_byte(&self) -> Option<f64> {
        let (_, connection) = self.connection()?;
        Some(connection.pacing_gap_s()? * 1e9 / f64::from(self.template.len_bytes))
    }

    pub fn plant(&self) -> Option<&RunningPlant> {
        if let Source::Plant(plant) = &self.source { Some(plant) } else { None }
    }

    /// The open connection, and when it began.
    #[inline]
    pub fn connection(&self) -> Option<(Instant, &Connection)> {
        let Source::Tcp(transfers) = &self.source else { return None };
        Some((transfers.began, transfers.connection.as_ref()?))
    }

    /// By all its connections so far.
    pub fn repairs(&self) -> Repairs {
        let Source::Tcp(transfers) = &self.source else { return Repairs::default() };
        let mut repairs = transfers.repairs;
        repairs += transfers.connection.as_ref().map(|open| open.sender_state().repairs).unwrap_or_default();
        repairs
    }
}

fn next_sample(plant: &RunningPlant, now: Instant) -> Instant {
    Instant::from_nanos((plant.next_sample_s() * 1e9).ceil() as u64).max(now)
}

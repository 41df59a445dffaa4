//! The two ends of one flow.

use std::time::Duration;

use narrows_aqm::Instant;

use super::clock::seconds;
use super::packet::{Ecn, Kind, SimPacket};
use super::tcp::{AnyControl, CongestionControl, Receiver, Sender, Settings};
use crate::scenario::{
    Flow, RunningPlant, Scenario, SmallWindow, TCP_HEADERS_BYTES, Traffic, UDP_HEADERS_BYTES,
};

/// ns-2's.
const INITIAL_WINDOW: u16 = 2;

/// What a flow gives to the rest of the simulation.
#[derive(Default)]
pub(super) struct Outbox {
    pub packets: Vec<SimPacket>,
    /// When a short transfer that has just finished began.
    pub finished: Option<Instant>,
}

struct Connection {
    began: Instant,
    sender: Sender,
    receiver: Receiver,
}

#[allow(clippy::large_enum_variant, reason = "nearly every flow is TCP")]
enum Source {
    Tcp {
        settings: Settings,
        delays_acks: bool,
        /// Of each transfer; endless for a long flow.
        size_bytes: u64,
        pause: Duration,
        connection: Option<Connection>,
    },
    Udp {
        began: Instant,
        gap_ns: f64,
    },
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
    pub fn new(index: usize, flow: &Flow, scenario: &Scenario) -> Self {
        let (group, frame_bytes) = (&scenario.flows[flow.group], scenario.link.packet_bytes());
        let began = Instant::ZERO + flow.start.duration();
        let tcp = |size_bytes: u64, pause| {
            let settings = Settings {
                control: group.tcp.as_deref().and_then(AnyControl::named).unwrap_or_default(),
                initial_window: group.initial_window.unwrap_or(INITIAL_WINDOW).into(),
                can_fall_silent: group.small_window.unwrap_or_default() == SmallWindow::Ns2,
                last: size_bytes.div_ceil(frame_bytes - u64::from(TCP_HEADERS_BYTES)),
            };
            let delays_acks = group.delayed_ack == Some(true);
            (Kind::Segment, Source::Tcp { settings, delays_acks, size_bytes, pause, connection: None })
        };
        let (kind, source) = match flow.traffic {
            Traffic::Bulk => tcp(u64::MAX, Duration::ZERO),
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
        let soonest = match &self.source {
            Source::Tcp { connection: Some(Connection { sender, receiver, .. }), .. } => {
                match (sender.deadline, receiver.deadline) {
                    (Some(first), Some(second)) => Some(first.min(second)),
                    (first, second) => first.or(second),
                }
            }
            _ => self.next_start,
        };
        soonest.filter(|&at| at < self.stop)
    }

    pub fn wake(&mut self, now: Instant, outbox: &mut Outbox) {
        let is_due = |deadline: Option<Instant>| deadline.is_some_and(|at| at <= now && now < self.stop);
        let template = &mut self.template;
        match &mut self.source {
            Source::Udp { began, gap_ns } if is_due(self.next_start) => {
                outbox.packets.push(*template);
                template.number += 1;
                self.next_start =
                    Some(*began + Duration::from_nanos((template.number as f64 * *gap_ns) as u64));
            }
            Source::Plant(plant) if is_due(self.next_start) => {
                outbox.packets.push(SimPacket {
                    number: now.as_nanos(),
                    value: plant.sample(seconds(now)) as f32,
                    ..*template
                });
                self.next_start = Some(next_sample(plant, now));
            }
            Source::Tcp { connection: Some(Connection { sender, receiver, .. }), size_bytes, .. } => {
                if is_due(receiver.deadline) {
                    outbox.packets.push(ack(template, receiver.ack()));
                }
                if is_due(sender.deadline) {
                    sender.expire(now, &mut |sent| outbox.packets.push(segment(template, *size_bytes, sent)));
                }
            }
            Source::Tcp { settings, delays_acks, size_bytes, connection, .. } if is_due(self.next_start) => {
                template.connection = template.connection.wrapping_add(1);
                let sender = Sender::connect(now, *settings, |sent| {
                    outbox.packets.push(segment(template, *size_bytes, sent))
                });
                let receiver = Receiver::new(settings.control.counts_marks(), *delays_acks);
                *connection = Some(Connection { began: now, sender, receiver });
            }
            _ => {}
        }
    }

    /// Takes a packet at whichever end it was for.
    #[inline]
    pub fn receive(&mut self, now: Instant, packet: &SimPacket, may_grow: bool, outbox: &mut Outbox) {
        let template = &self.template;
        let Source::Tcp { connection, size_bytes, pause, settings, .. } = &mut self.source else {
            return self.receive_datagram(now, packet, outbox);
        };
        let Some(Connection { began, sender, receiver }) =
            connection.as_mut().filter(|_| packet.connection == template.connection && now < self.stop)
        else {
            return;
        };
        if packet.kind == Kind::Ack {
            let mut send = |sent| outbox.packets.push(segment(template, *size_bytes, sent));
            return sender.acknowledge(now, (packet.number, packet.has_flag), may_grow, &mut send);
        }
        let before = receiver.in_order;
        receiver.receive(now, packet, |sent| outbox.packets.push(ack(template, sent)));
        self.received_bytes += payload_before(template, *size_bytes, receiver.in_order)
            - payload_before(template, *size_bytes, before);
        if receiver.in_order > settings.last {
            outbox.finished = Some(*began);
            self.next_start = Some(now + *pause);
            *connection = None;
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

    /// An L4S sender must not send bursts (RFC 9331, section 4.3).
    #[inline]
    pub fn pacing_ns_per_byte(&self) -> Option<f64> {
        let (_, sender) = self.connection()?;
        Some(sender.pacing_gap_s(self.template.ecn == Ecn::Ect1)? * 1e9 / f64::from(self.template.len_bytes))
    }

    pub fn plant(&self) -> Option<&RunningPlant> {
        if let Source::Plant(plant) = &self.source { Some(plant) } else { None }
    }

    /// When the open connection began, and its sender.
    pub fn connection(&self) -> Option<(Instant, &Sender)> {
        let Source::Tcp { connection, .. } = &self.source else { return None };
        connection.as_ref().map(|connection| (connection.began, &connection.sender))
    }
}

fn next_sample(plant: &RunningPlant, now: Instant) -> Instant {
    Instant::from_nanos((plant.next_sample_s() * 1e9).ceil() as u64).max(now)
}

/// The payload of the segments below `number`. The SYN has none.
#[inline]
fn payload_before(template: &SimPacket, size_bytes: u64, number: u64) -> u64 {
    number
        .saturating_sub(1)
        .saturating_mul(u64::from(u32::from(template.len_bytes) - TCP_HEADERS_BYTES))
        .min(size_bytes)
}

#[inline]
fn segment(template: &SimPacket, size_bytes: u64, (number, has_flag): (u64, bool)) -> SimPacket {
    let payload_bytes =
        payload_before(template, size_bytes, number + 1) - payload_before(template, size_bytes, number);
    // A SYN is never ECN-capable. As in ns-2, a retransmission is.
    let ecn = if number == 0 { Ecn::NotCapable } else { template.ecn };
    SimPacket {
        number,
        has_flag,
        ecn,
        len_bytes: (payload_bytes as u32 + TCP_HEADERS_BYTES) as u16,
        ..*template
    }
}

#[inline]
fn ack(template: &SimPacket, (number, has_flag): (u64, bool)) -> SimPacket {
    SimPacket {
        number,
        has_flag,
        kind: Kind::Ack,
        ecn: Ecn::NotCapable,
        len_bytes: TCP_HEADERS_BYTES as u16,
        ..*template
    }
}

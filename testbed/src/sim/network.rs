//! The router's own links, joined into each flow's path.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use narrows_aqm::{ControlLoop, Instant, Link, LinkConfig, SettingError, Snapshot};
use narrows_formats::statistics::{LinkMeter, Sample, Statistics};

use super::agenda::Alarm;
use super::packet::{Ecn, SimPacket};

/// One link, with its control loop and its meter.
pub(super) struct Hop {
    pub name: String,
    link: Link<SimPacket>,
    control: Option<ControlLoop>,
    meter: LinkMeter,
    alarm: Alarm,
}

impl Hop {
    pub fn new(name: &str, config: &LinkConfig, seed: u64) -> Result<Self, SettingError> {
        let (link, control) = config.build(seed)?;
        Ok(Self {
            name: name.to_owned(),
            link,
            control,
            meter: LinkMeter::default(),
            alarm: Alarm::default(),
        })
    }

    pub fn period(&self) -> Option<Duration> {
        self.control.as_ref().map(ControlLoop::period)
    }

    pub fn run_law(&mut self, now: Instant) {
        let snapshot = self.snapshot(now);
        if let Some(control) = &mut self.control {
            self.link.set_probability(control.sample(&snapshot));
        }
    }

    pub fn sample(&mut self, now: Instant) -> Sample {
        let snapshot = self.snapshot(now);
        self.meter.sample(&self.name, &snapshot, self.control.as_ref())
    }

    pub fn restart_statistics(&mut self, now: Instant) {
        let snapshot = self.snapshot(now);
        self.meter.restart(&snapshot);
    }

    pub fn statistics(&mut self, now: Instant) -> Statistics {
        let snapshot = self.snapshot(now);
        self.meter.statistics(&snapshot)
    }

    fn snapshot(&mut self, now: Instant) -> Snapshot {
        self.link.snapshot(now, &mut |_, _| {})
    }
}

/// A reverse path that has no settings. It only counts, which costs far less than a link.
#[derive(Default)]
pub(super) struct PlainReverse {
    since: Instant,
    packets: u64,
    bytes: u64,
    ecn_capable: u64,
}

impl PlainReverse {
    #[inline]
    pub fn count(&mut self, packet: &SimPacket) {
        self.packets += 1;
        self.bytes += u64::from(packet.len_bytes);
        self.ecn_capable += u64::from(packet.ecn != Ecn::NotCapable);
    }

    pub fn restart(&mut self, since: Instant) {
        *self = Self { since, ..Self::default() };
    }

    pub fn statistics(&self, now: Instant) -> Statistics {
        let (mut statistics, duration_ns) = (Statistics::default(), now.nanos_since(self.since) as f64);
        statistics.arrived = self.packets;
        statistics.sent = self.packets;
        statistics.ecn_capable = self.ecn_capable;
        statistics.duration_s = duration_ns / 1e9;
        statistics.throughput_mbit_s = self.bytes as f64 * 8e3 / duration_ns;
        statistics
    }
}

pub(super) struct Network {
    pub hops: Vec<Hop>,
    /// When to look at a link again. Kept apart from the packets in flight, this heap stays tiny.
    pub wakings: BinaryHeap<Reverse<(Instant, usize)>>,
}

impl Network {
    #[inline]
    pub fn enter(&mut self, now: Instant, hop: usize, packet: SimPacket) {
        let Hop { link, meter, .. } = &mut self.hops[hop];
        meter.note_arrival(packet.ecn != Ecn::NotCapable);
        link.enqueue(now, packet, &mut |_, _| {});
    }

    /// The next packet that has left a link. Once there is none, the link is woken when there will be.
    #[inline(always)] // Returning the packet through memory costs a fifth of a run.
    pub fn leave(&mut self, now: Instant, hop: usize) -> Option<SimPacket> {
        let Hop { link, meter, alarm, .. } = &mut self.hops[hop];
        if let Some(departure) = link.release(now, &mut |_, _| {}) {
            meter.note_departure(&departure);
            return Some(departure.packet);
        }
        alarm.ring(now);
        if let Some(at) = alarm.cover(link.next_deadline()) {
            self.wakings.push(Reverse((at, hop)));
        }
        None
    }
}

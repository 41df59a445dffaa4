//! The router's own links, joined into each flow's path.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use narrows_aqm::{ControlLoop, DropReason, Instant, Link, LinkConfig, SettingError, Snapshot};
use narrows_formats::statistics::{FlowTally, LinkMeter, LinkReading, Sample, Statistics};

use super::agenda::Alarm;
use super::packet::{Ecn, SimPacket};
use crate::results::FlowTotals;

/// One link, with its control loop and its meter.
pub(super) struct Hop {
    name: String,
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

    fn is_joint(&self) -> bool {
        self.control.as_ref().is_some_and(ControlLoop::is_joint)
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
    /// By flow: what the links have done with its data.
    pub totals: Vec<FlowTotals>,
}

#[inline]
fn count(totals: &mut [FlowTotals], packet: &SimPacket, outcome: FlowTally) {
    if packet.is_data() {
        totals[packet.flow as usize].add_link(outcome, packet.hops == 1);
    }
}

#[inline]
fn discarding(totals: &mut [FlowTotals]) -> impl FnMut(SimPacket, DropReason) {
    |packet, _| count(totals, &packet, FlowTally { dropped: 1, ..FlowTally::default() })
}

impl Network {
    pub fn new(hops: Vec<Hop>, flows: usize) -> Self {
        Self { hops, wakings: BinaryHeap::new(), totals: vec![FlowTotals::default(); flows] }
    }

    #[inline]
    pub fn enter(&mut self, now: Instant, hop: usize, packet: SimPacket) {
        let Hop { link, meter, .. } = &mut self.hops[hop];
        meter.note_arrival(packet.ecn != Ecn::NotCapable);
        count(&mut self.totals, &packet, FlowTally { arrived: 1, ..FlowTally::default() });
        link.enqueue(now, packet, &mut discarding(&mut self.totals));
    }

    /// The next packet that has left a link. Once there is none, the link is woken when there will be.
    #[inline(always)] // Returning the packet through memory costs a fifth of a run.
    pub fn leave(&mut self, now: Instant, hop: usize) -> Option<SimPacket> {
        let Hop { link, meter, alarm, .. } = &mut self.hops[hop];
        let departure =
            link.release_batch(now, &mut discarding(&mut self.totals)).copying(|packet| Some(*packet)).next();
        if let Some(departure) = departure {
            meter.note_departure(&departure);
            let marked = departure.is_marked().into();
            let delay_sum_ns = departure.queueing_delay_ns() as f64;
            count(
                &mut self.totals,
                &departure.packet,
                FlowTally { sent: 1, marked, delay_sum_ns, ..FlowTally::default() },
            );
            return Some(departure.packet);
        }
        alarm.ring(now);
        if let Some(at) = alarm.cover(link.next_deadline()) {
            self.wakings.push(Reverse((at, hop)));
        }
        None
    }

    pub fn run_law(&mut self, now: Instant, hop: usize) {
        if self.hops[hop].is_joint() {
            // They share a period, so the first one's turn is that of all.
            if self.hops.iter().position(Hop::is_joint) == Some(hop) {
                self.run_joint_laws(now);
            }
            return;
        }
        let (Hop { link, control, .. }, snapshot) = self.look_at(now, hop);
        if let Some(control) = control {
            link.set_probability(control.sample(&snapshot));
        }
    }

    fn run_joint_laws(&mut self, now: Instant) {
        let mut members = Vec::new();
        let mut links = Vec::new();
        for Hop { name, link, control, .. } in self.hops.iter_mut().filter(|hop| hop.is_joint()) {
            let Some(control) = control else { continue };
            members.push((name.as_str(), control, link.snapshot(now, &mut discarding(&mut self.totals))));
            links.push(link);
        }
        ControlLoop::sample_together(&mut members);
        for (link, (_, control, _)) in links.into_iter().zip(members) {
            link.set_probability(control.probability());
        }
    }

    pub fn sample(&mut self, now: Instant, hop: usize) -> Sample {
        let (Hop { name, meter, control, .. }, snapshot) = self.look_at(now, hop);
        meter.sample(name, &snapshot, control.as_ref())
    }

    pub fn restart_statistics(&mut self, now: Instant) {
        self.read_meters(now, LinkMeter::restart);
    }

    pub fn statistics(&mut self, now: Instant) -> Vec<Statistics> {
        self.read_meters(now, LinkMeter::statistics)
    }

    pub fn readings(&mut self, now: Instant) -> Vec<LinkReading> {
        self.read_meters(now, |meter, snapshot| meter.reading(snapshot))
    }

    fn read_meters<T>(&mut self, now: Instant, read: impl Fn(&mut LinkMeter, &Snapshot) -> T) -> Vec<T> {
        let positions = 0..self.hops.len();
        let read_one = |position| {
            let (hop, snapshot) = self.look_at(now, position);
            read(&mut hop.meter, &snapshot)
        };
        positions.map(read_one).collect()
    }

    fn look_at(&mut self, now: Instant, hop: usize) -> (&mut Hop, Snapshot) {
        let hop = &mut self.hops[hop];
        let snapshot = hop.link.snapshot(now, &mut discarding(&mut self.totals));
        (hop, snapshot)
    }
}

//! Counts what a link does with each flow, where an address, or a TCP or UDP port, tells the flows apart.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use narrows_aqm::Packet;
use narrows_formats::statistics::FlowTally;

use super::Outcome;
use crate::datapath::frames::Frame;
use crate::datapath::packet::payload_bytes;

/// Only the link's worker writes, so it need not lock the bus.
#[inline]
fn add(count: &AtomicU64, more: u64) {
    count.store(count.load(Relaxed) + more, Relaxed);
}

#[derive(Debug, Default)]
struct Slot {
    arrived: AtomicU64,
    sent: AtomicU64,
    dropped: AtomicU64,
    marked: AtomicU64,
    /// The bits of a float.
    delay_sum_ns: AtomicU64,
    payload_bytes: AtomicU64,
}

/// For one link. Its clones show the same counts.
#[derive(Clone, Debug)]
pub struct FlowCounter {
    first_port: u16,
    slots: Arc<[Slot]>,
    by_source: BTreeMap<IpAddr, u16>,
}

impl FlowCounter {
    /// Counts IPv4 packets by their source port if that is in the range, or else by their destination port.
    pub fn new(ports: Range<u16>) -> Self {
        Self {
            first_port: ports.start,
            slots: ports.map(|_| Slot::default()).collect(),
            by_source: BTreeMap::new(),
        }
    }

    /// Counts all that comes from each of these addresses under the port given, and its payload too.
    pub fn with_sources(self, by_source: BTreeMap<IpAddr, u16>) -> Self {
        Self { by_source, ..self }
    }

    /// The totals so far.
    pub fn tally(&self, port: u16) -> FlowTally {
        self.slot(port).map_or_else(FlowTally::default, |slot| FlowTally {
            arrived: slot.arrived.load(Relaxed),
            sent: slot.sent.load(Relaxed),
            dropped: slot.dropped.load(Relaxed),
            marked: slot.marked.load(Relaxed),
            delay_sum_ns: f64::from_bits(slot.delay_sum_ns.load(Relaxed)),
            payload_bytes: slot.payload_bytes.load(Relaxed),
        })
    }

    fn slot(&self, port: u16) -> Option<&Slot> {
        self.slots.get(usize::from(port.wrapping_sub(self.first_port)))
    }

    #[inline]
    fn slot_by_source(&self, frame: &Frame) -> Option<&Slot> {
        if self.by_source.is_empty() {
            return None;
        }
        self.slot(*self.by_source.get(&frame.flow()?.source)?)
    }

    #[inline]
    fn slot_by_port(&self, frame: &Frame) -> Option<&Slot> {
        let key = frame.ipv4_flow_bytes()?;
        let slot_at = |offset: usize| self.slot(u16::from_be_bytes([key[offset], key[offset + 1]]));
        slot_at(1).or_else(|| slot_at(3))
    }

    #[inline(never)]
    pub(crate) fn count_arrivals(&self, frames: &[Frame]) {
        frames
            .iter()
            .filter_map(|frame| self.slot_by_source(frame).or_else(|| self.slot_by_port(frame)))
            .for_each(|slot| add(&slot.arrived, 1));
    }

    #[inline]
    pub(super) fn record(&self, frame: &Frame, outcome: Outcome) {
        let by_source = self.slot_by_source(frame);
        let Some(slot) = by_source.or_else(|| self.slot_by_port(frame)) else { return };
        match outcome {
            Outcome::Sent { delay_ns } => {
                add(&slot.sent, 1);
                if by_source.is_some() && !frame.metadata().is_useless() {
                    add(&slot.payload_bytes, payload_bytes(frame.bytes()).unwrap_or(0) as u64);
                }
                add(&slot.marked, frame.metadata().is_marked().into());
                let sum_ns = f64::from_bits(slot.delay_sum_ns.load(Relaxed)) + delay_ns as f64;
                slot.delay_sum_ns.store(sum_ns.to_bits(), Relaxed);
            }
            Outcome::Dropped(_) => add(&slot.dropped, 1),
            Outcome::Lost => {}
        }
    }
}

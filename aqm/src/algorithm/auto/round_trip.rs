//! Measures the round trip from one direction of the traffic, as the time from a signal to the sender's answer.
//!
//! A sender answers a mark with CWR (RFC 3168), and a drop by sending the segment again. Signals fall on flows in
//! proportion to their rates, which for equal windows go as 1/RTT. So the plain mean of the samples is the
//! harmonic mean over the flows, which is what the loop's gain depends on.

use crate::algorithm::flow_hash::FlowHash;
use crate::queue::{Action, Decision};
use crate::{Instant, Rng};

/// The round trip that is assumed of what cannot be timed.
const BOUND_S: f64 = 0.415;
/// Flows being timed at once. The rest wait for a later signal.
const SLOTS: usize = 1024;
/// A later answer came from a timer, or the flow has ended.
const PATIENCE_NS: u64 = 2_000_000_000;
/// How many samples the mean remembers.
const MEMORY: f64 = 16.0;

#[derive(Clone, Copy)]
struct Pending {
    flow: u64,
    since: Instant,
    /// That of the dropped segment; `None` after a mark.
    sequence: Option<u32>,
}

pub(super) struct RoundTrip {
    hash: FlowHash,
    pending: Vec<Option<Pending>>,
    packet_bytes: f64,
    pub mean_s: f64,
    /// The samples so far, up to `MEMORY`.
    weight: f64,
}

impl RoundTrip {
    pub fn new(packet_bytes: f64) -> Self {
        Self {
            hash: FlowHash::default(),
            pending: vec![None; SLOTS],
            packet_bytes,
            mean_s: BOUND_S,
            weight: 0.0,
        }
    }

    pub fn draw_key(&mut self, rng: &mut Rng) {
        self.hash = FlowHash(rng.next_key());
    }

    pub fn resume(&mut self, mean_s: f64) {
        self.mean_s = mean_s;
        self.weight = 1.0;
    }

    /// Sees every packet that leaves the queue, once it has been judged.
    pub fn observe(&mut self, head: &Decision) {
        let is_signalled = head.action != Action::Pass;
        let Some(segment) = head.packet.tcp() else {
            // By size, so that pings and lookups do not move the mean.
            if is_signalled {
                self.add(BOUND_S, (f64::from(head.wire_bytes) / self.packet_bytes).min(1.0));
            }
            return;
        };
        if !segment.has_payload {
            return;
        }
        let flow = self.hash.of(head.packet);
        let slot = flow as usize % SLOTS;
        if let Some(pending) = self.pending[slot] {
            let waited_ns = head.now.nanos_since(pending.since);
            let is_answer = pending
                .sequence
                .map_or(segment.has_cwr, |lost| lost.wrapping_sub(segment.sequence) < 1 << 31);
            let is_overdue = waited_ns > PATIENCE_NS;
            if pending.flow == flow && (is_answer || is_overdue) {
                self.add(if is_overdue { BOUND_S.max(self.mean_s) } else { waited_ns as f64 * 1e-9 }, 1.0);
            } else if !is_overdue {
                return;
            }
        }
        // Under Accurate ECN the CWR bit is part of a counter, and may stay set.
        let is_timed = is_signalled && !segment.has_cwr;
        let sequence = (head.action == Action::Drop).then_some(segment.sequence);
        self.pending[slot] = is_timed.then_some(Pending { flow, since: head.now, sequence });
    }

    fn add(&mut self, sample_s: f64, weight: f64) {
        self.weight = (self.weight + weight).min(MEMORY);
        self.mean_s += weight / self.weight.max(1.0) * (sample_s - self.mean_s);
    }
}

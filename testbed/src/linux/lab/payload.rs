//! Tells the payload of a command's own time from what its programs send before and after.

use std::time::Duration;

use crate::scenario::Flow;

/// From a flow's stop until its programs are dead, and the link has sent most of what they left.
const SETTLING: Duration = Duration::from_secs(2);
/// Greetings and farewells are no more than this.
const NEGLIGIBLE_BYTES: u64 = 20_000;

/// The link's count of one flow's payload, at the moments that matter.
#[derive(Clone, Copy, Default)]
pub(super) struct PayloadMeter {
    at_start: Option<u64>,
    at_stop: u64,
    once_settled: Option<u64>,
    latest: u64,
}

impl PayloadMeter {
    /// Call it at least at the flow's start and stop.
    pub fn note(&mut self, flow: &Flow, time: Duration, total_bytes: u64) {
        self.latest = total_bytes;
        if time >= flow.start.duration() {
            self.at_start.get_or_insert(total_bytes);
        }
        if time <= flow.stop.duration() {
            self.at_stop = total_bytes;
        }
        if time >= flow.stop.duration() + SETTLING {
            self.once_settled.get_or_insert(total_bytes);
        }
    }

    pub fn bytes_in_time(&self) -> u64 {
        self.at_start.map_or(0, |at_start| self.at_stop.saturating_sub(at_start))
    }

    /// What came out of time, if it is enough to disturb other flows.
    pub fn stray_bytes(&self) -> Option<u64> {
        let late = self.once_settled.map_or(0, |settled| self.latest.saturating_sub(settled));
        let stray = self.at_start.unwrap_or(self.latest) + late;
        (stray > NEGLIGIBLE_BYTES.max(self.bytes_in_time() / 20)).then_some(stray)
    }
}

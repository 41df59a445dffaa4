//! Notices a port that is up and does not work.

use std::time::{Duration, Instant};

use crate::PortSetup;
use crate::error::shell_word;

/// A driver may update its counters only every two seconds.
const COUNTER_LAG: Duration = Duration::from_millis(2200);
/// Fewer could be frames that were damaged on the wire.
const LEAST_UNHEARD_FRAMES: u64 = 3;
/// A worker that was only paused has read something by then.
const JAM_PATIENCE: Duration = Duration::from_millis(600);
const SEND_PATIENCE: Duration = Duration::from_secs(1);

/// A port's totals at one look.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    /// By the device's own count.
    pub arrived: u64,
    pub device_drops: u64,
    pub socket_drops: u64,
    /// Changes whenever a frame reaches the router, or its XDP program disposes of one. Read after `arrived`.
    pub heard: u64,
    pub sent: u64,
    /// In the transmit ring.
    pub pending: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Change {
    StoppedReceiving,
    ReceivesAgain,
    StoppedSending,
    SendsAgain,
    BeganDropping,
}

/// Follows one binding of a port, for as long as it has its carrier.
pub(super) struct Health {
    last: Counts,
    last_look: Instant,
    heard_at: Instant,
    /// Frames that the device has counted since then, and too late to be ones that were heard.
    unheard: u64,
    is_deaf: bool,
    /// Since when frames have waited, with none sent.
    waiting_since: Option<Instant>,
    is_stalled: bool,
    has_dropped: bool,
    /// The first and the latest look that found new drops at the sockets, since anything was heard.
    dropping_between: Option<(Instant, Instant)>,
}

impl Health {
    pub fn new(now: Instant, counts: Counts) -> Self {
        Self {
            last: counts,
            last_look: now,
            heard_at: now,
            unheard: 0,
            is_deaf: false,
            waiting_since: None,
            is_stalled: false,
            has_dropped: false,
            dropping_between: None,
        }
    }

    pub fn look(&mut self, now: Instant, counts: Counts) -> Vec<Change> {
        let changes =
            [self.check_receiving(now, counts), self.check_sending(now, counts), self.check_drops(counts)];
        if counts.heard != self.last.heard {
            self.dropping_between = None;
        } else if counts.socket_drops > self.last.socket_drops {
            self.dropping_between = Some((self.dropping_between.map_or(now, |(first, _)| first), now));
        }
        self.last = counts;
        self.last_look = now;
        changes.into_iter().flatten().collect()
    }

    /// Whether the sockets go on dropping frames, and give none.
    pub fn only_drops(&self) -> bool {
        self.dropping_between.is_some_and(|(first, latest)| latest - first >= JAM_PATIENCE)
    }

    fn check_receiving(&mut self, now: Instant, counts: Counts) -> Option<Change> {
        if counts.heard != self.last.heard {
            self.heard_at = now;
            self.unheard = 0;
            return std::mem::take(&mut self.is_deaf).then_some(Change::ReceivesAgain);
        }
        // Judged by earlier looks, so that the worker has had time to read what they counted.
        let has_gone_deaf = !self.is_deaf && self.unheard >= LEAST_UNHEARD_FRAMES;
        self.is_deaf |= has_gone_deaf;
        if self.last_look.duration_since(self.heard_at) >= COUNTER_LAG {
            self.unheard += counts.arrived - self.last.arrived;
        }
        has_gone_deaf.then_some(Change::StoppedReceiving)
    }

    fn check_sending(&mut self, now: Instant, counts: Counts) -> Option<Change> {
        if counts.pending == 0 || counts.sent != self.last.sent {
            self.waiting_since = None;
            return std::mem::take(&mut self.is_stalled).then_some(Change::SendsAgain);
        }
        let waited = now.duration_since(*self.waiting_since.get_or_insert(now));
        let has_stalled = !self.is_stalled && waited >= SEND_PATIENCE;
        self.is_stalled |= has_stalled;
        has_stalled.then_some(Change::StoppedSending)
    }

    fn check_drops(&mut self, counts: Counts) -> Option<Change> {
        let has_begun = !self.has_dropped && counts.device_drops > self.last.device_drops;
        self.has_dropped |= has_begun;
        has_begun.then_some(Change::BeganDropping)
    }
}

impl Change {
    /// A sentence for the user, with a likely cure.
    pub fn describe(self, port: &PortSetup, busy_poll: bool) -> String {
        let (name, word) = (&port.name, shell_word(&port.name));
        let cure = match port.xdp {
            None => "check `ip -details link` for an XDP program, and `dmesg`",
            Some(_) if busy_poll => "remove `busy_poll`, or set `zero_copy: false` for this port",
            Some(_) if port.zero_copy => "set `zero_copy: false` for this port, or else `driver: packet`",
            Some(_) => "set `xdp: generic`, or `driver: packet` for this port",
        };
        match self {
            Self::StoppedReceiving => format!(
                "warning: `{name}` receives frames, and none reaches the router; \
                 unless they are above its MTU, {cure}"
            ),
            Self::StoppedSending => format!(
                "warning: `{name}` has stopped sending, though it has a carrier; \
                 unless its far end sends pause frames (`ethtool -A {word} rx off`), {cure}"
            ),
            Self::BeganDropping => format!(
                "warning: `{name}` dropped frames before the router saw them, and they count as lost; \
                 `ethtool -S {word}` says why, and if it lacked buffers, lengthen its ring with `ethtool -G` and restart"
            ),
            Self::ReceivesAgain => format!("`{name}` receives again"),
            Self::SendsAgain => format!("`{name}` sends again"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Looks every 200 ms for ten seconds, and gives each change with its time in milliseconds.
    fn changes(counts_at: impl Fn(u64) -> Counts) -> Vec<(u64, Change)> {
        let start = Instant::now();
        let mut health = Health::new(start, counts_at(0));
        let look = |ms| {
            health
                .look(start + Duration::from_millis(ms), counts_at(ms))
                .into_iter()
                .map(move |change| (ms, change))
        };
        (200..=10_000).step_by(200).flat_map(look).collect()
    }

    #[test]
    fn a_ping_that_is_never_heard_is_reported_once() {
        // Those at 3, 4 and 5 s come after the lag, and the next look confirms them.
        let counts = |ms| Counts { arrived: ms / 1000, heard: u64::from(ms >= 8000), ..Counts::default() };
        assert_eq!(changes(counts), [(5200, Change::StoppedReceiving), (8000, Change::ReceivesAgain)]);
    }

    #[test]
    fn a_counter_that_is_two_seconds_late_is_no_fault() {
        let burst = |ms, at_ms| if ms >= at_ms { 500 } else { 0 };
        assert_eq!(
            changes(|ms| Counts { arrived: burst(ms, 7000), heard: burst(ms, 5000), ..Counts::default() }),
            []
        );
    }

    #[test]
    fn sockets_are_jammed_only_if_they_go_on_dropping_and_give_nothing() {
        let jammed_at_ms = |counts_at: fn(u64) -> Counts| {
            let start = Instant::now();
            let mut health = Health::new(start, counts_at(0));
            (200..=5000).step_by(200).find(|&ms| {
                health.look(start + Duration::from_millis(ms), counts_at(ms));
                health.only_drops()
            })
        };
        assert_eq!(
            jammed_at_ms(|ms| Counts { socket_drops: ms, heard: ms.min(1000), ..Counts::default() }),
            Some(1800)
        );
        assert_eq!(jammed_at_ms(|ms| Counts { socket_drops: ms, heard: ms, ..Counts::default() }), None);
        assert_eq!(jammed_at_ms(|ms| Counts { socket_drops: ms.min(200), ..Counts::default() }), None);
    }

    #[test]
    fn a_ring_that_is_never_empty_is_stalled_only_while_nothing_leaves() {
        let counts = |ms: u64| Counts {
            sent: ms.min(3000) + ms.saturating_sub(7000),
            pending: 1,
            ..Counts::default()
        };
        assert_eq!(changes(counts), [(4200, Change::StoppedSending), (7200, Change::SendsAgain)]);
    }
}

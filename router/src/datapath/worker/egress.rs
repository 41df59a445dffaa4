//! One port's link, and the way out behind it.

use std::time::Duration;

use narrows_aqm::{Instant, Link, Probability};
use narrows_formats::budget::BATCH;
use narrows_formats::statistics::{Tally, Timings, Unsent};
use nix::errno::Errno;

use super::moderation::Moderation;
use crate::datapath::frames::{Frame, Loans, Metadata, Pool};
use crate::datapath::offloads::may_merge;
use crate::datapath::port::Transmitter;
use crate::telemetry::recording::{Outcome, Recorders};

/// A port that has taken nothing for this long is stalled. What falls due meanwhile is lost, as on a
/// dead wire, and not saved up for a burst.
const STALL_NS: u64 = 50_000_000;

pub(crate) struct Egress<'arena> {
    link: Link<Frame<'arena>>,
    /// Holding more would eat into the other ports' frames.
    link_frames: usize,
    /// `None` while the port is away.
    transmitter: Option<Box<dyn Transmitter<'arena> + 'arena>>,
    has_failed: bool,
    /// Whether the transmitter had frames on their way out, at the last look.
    has_frames_out: bool,
    /// The first and the latest time that the transmitter was seen to be full.
    full_between: Option<(Instant, Instant)>,
    /// Released, and not yet given to the transmitter.
    staged: Vec<Frame<'arena>>,
    moderation: Moderation,
    pub timings: Timings,
    pub recorders: Recorders,
    refused_for_frames: u64,
    /// Packets that no transmitter took, or that an earlier one lost.
    lost_leaving: u64,
    ecn_capable: u64,
    delay_sum_ns: u128,
}

impl<'arena> Egress<'arena> {
    pub fn new(mut link: Link<Frame<'arena>>, link_frames: usize, recorders: Recorders) -> Self {
        link.reserve(link_frames);
        Self {
            link,
            link_frames,
            transmitter: None,
            has_failed: false,
            has_frames_out: false,
            full_between: None,
            staged: Vec::with_capacity(BATCH),
            moderation: Moderation::default(),
            timings: Timings::default(),
            recorders,
            refused_for_frames: 0,
            lost_leaving: 0,
            ecn_capable: 0,
            delay_sum_ns: 0,
        }
    }

    /// Lets a port that can merge frames do so with those that fall due within `window`.
    pub fn merging_within(self, window: Duration) -> Self {
        Self { moderation: Moderation::new(window), ..self }
    }

    #[inline]
    pub fn set_probability(&mut self, probability: Probability) {
        self.link.set_probability(probability);
    }

    /// Empties `frames` into the link.
    #[inline]
    pub fn admit(&mut self, now: Instant, frames: &mut Vec<Frame<'arena>>, pool: &mut Pool<'arena>) {
        if self.moderation.is_on() {
            self.moderation.expects_data = frames.last().is_some_and(may_merge);
        }
        while !frames.is_empty() {
            // Drops make room, so the rest may fit after these.
            let count = frames.len().min(self.link_frames.saturating_sub(self.link.held()));
            if count == 0 {
                return self.refuse(now, frames, pool);
            }
            self.ecn_capable +=
                frames[..count].iter().filter(|frame| frame.metadata().is_capable()).count() as u64;
            if let Some(flows) = &self.recorders.flows {
                flows.count_arrivals(&frames[..count]);
            }
            self.link.enqueue_batch(now, frames.drain(..count), &mut self.recorders.discarding(now, pool));
        }
    }

    #[cold]
    fn refuse(&mut self, now: Instant, frames: &mut Vec<Frame<'arena>>, pool: &mut Pool<'arena>) {
        for frame in frames.drain(..) {
            self.refused_for_frames += 1;
            self.recorders.record(now, &frame, Outcome::Lost);
            pool.put(frame);
        }
    }

    /// Sends a batch of what is due, and says how many left the link. After an error the port is treated
    /// as away, until it is connected again.
    #[inline]
    pub fn send(
        &mut self,
        now: Instant,
        is_tx_paused: bool,
        pool: &mut Pool<'arena>,
    ) -> Result<usize, Errno> {
        if self.link.held() == 0 && !self.has_frames_out {
            return Ok(0);
        }
        let is_stalled =
            self.full_between.is_some_and(|(first, latest)| latest.nanos_since(first) > STALL_NS);
        self.moderation.holds_until = None;
        let working = self.transmitter.as_ref().filter(|_| !self.has_failed && !is_stalled && !is_tx_paused);
        let released = match working.map(|transmitter| (transmitter.room(), transmitter)) {
            None => self.lose_due(now, pool),
            Some((room, transmitter)) if self.moderation.is_on() && transmitter.merges() => {
                return self.send_bursts(now, room, pool);
            }
            Some((room, _)) => self.release(now, now, room, pool).0,
        };
        self.flush(now, pool)?;
        Ok(released)
    }

    /// Gives the transmitter one burst at a time, since it may merge all that it gets together.
    #[inline(never)]
    fn send_bursts(
        &mut self,
        now: Instant,
        mut room: usize,
        pool: &mut Pool<'arena>,
    ) -> Result<usize, Errno> {
        let mut released = 0;
        while room > 0 && released < BATCH {
            let due_times =
                self.link.release_batch(now, &mut self.recorders.discarding(now, pool)).due_times();
            let Some(end) = due_times.and_then(|times| self.moderation.burst_end(now, times)) else { break };
            let (count, last_due) = self.release(now, end, room, pool);
            self.moderation.note_last_frame(last_due, self.staged.last().is_some_and(may_merge));
            released += count;
            room = self.flush(now, pool)?;
        }
        if released == 0 {
            self.flush(now, pool)?;
        }
        Ok(released)
    }

    /// Hands over what is staged, and gives the room that is left.
    #[inline(always)]
    fn flush(&mut self, now: Instant, pool: &mut Pool<'arena>) -> Result<usize, Errno> {
        let Some(transmitter) = self.transmitter.as_mut().filter(|_| !self.has_failed) else { return Ok(0) };
        if !self.staged.is_empty() || self.has_frames_out {
            transmitter.send(&mut self.staged, pool).inspect_err(|_| self.has_failed = true)?;
        }
        self.has_frames_out = transmitter.unsent().pending > 0;
        let room = transmitter.room();
        let first = self.full_between.map_or(now, |(first, _)| first);
        self.full_between = (room == 0).then_some((first, now));
        Ok(room)
    }

    /// Stages up to `most` of the frames that were due by `due_by`. Says how many, and when the last was due.
    #[inline(always)]
    fn release(
        &mut self,
        now: Instant,
        due_by: Instant,
        most: usize,
        pool: &mut Pool<'arena>,
    ) -> (usize, Instant) {
        debug_assert!(self.staged.is_empty(), "a transmitter takes all that it is given");
        if self.recorders.is_recording() || self.link.may_duplicate() {
            return self.release_with_care(now, due_by, most, pool);
        }
        let departures = self.link.release_batch(now, &mut self.recorders.discarding(now, pool));
        let mut last_due = now;
        for departure in departures.due_by(due_by).take(most) {
            self.delay_sum_ns += u128::from(self.timings.record(now, &departure));
            last_due = departure.due;
            self.staged.push(departure.packet);
        }
        (self.staged.len(), last_due)
    }

    /// Likewise, recording the frames and making copies.
    #[inline(never)]
    fn release_with_care(
        &mut self,
        now: Instant,
        due_by: Instant,
        most: usize,
        pool: &mut Pool<'arena>,
    ) -> (usize, Instant) {
        let departures = self.link.release_batch(now, &mut self.recorders.discarding(now, pool));
        let copy = |original: &Frame<'arena>| {
            let Some(mut copy) = pool.copy(original.bytes()) else {
                self.refused_for_frames += 1;
                return None;
            };
            copy.add_metadata(Metadata::unfinished(original.metadata().is_unfinished()));
            copy.add_metadata(Metadata::useless(true));
            Some(copy)
        };
        let mut last_due = now;
        for departure in departures.due_by(due_by).copying(copy).take(most) {
            let delay_ns = self.timings.record(now, &departure);
            self.delay_sum_ns += u128::from(delay_ns);
            self.recorders.record(now, &departure.packet, Outcome::Sent { delay_ns });
            last_due = departure.due;
            self.staged.push(departure.packet);
        }
        (self.staged.len(), last_due)
    }

    #[cold]
    fn lose_due(&mut self, now: Instant, pool: &mut Pool<'arena>) -> usize {
        let departures = self.link.release_batch(now, &mut self.recorders.discarding(now, pool));
        let mut lost = 0;
        for departure in departures.take(BATCH) {
            self.delay_sum_ns += u128::from(self.timings.record(now, &departure));
            self.recorders.record(now, &departure.packet, Outcome::Lost);
            pool.put(departure.packet);
            lost += 1;
        }
        self.lost_leaving += lost as u64;
        lost
    }

    pub fn connect(&mut self, transmitter: Box<dyn Transmitter<'arena> + 'arena>) {
        self.transmitter = Some(transmitter);
        self.has_failed = false;
        self.full_between = None;
    }

    /// Gives up the transmitter, and returns the job of closing it, which may take a while. What it had
    /// not sent is lost.
    pub fn disconnect(
        &mut self,
        pool: &mut Pool<'arena>,
    ) -> impl FnOnce() -> Option<Loans<'arena>> + Send + use<'arena> {
        let mut transmitter = self.transmitter.take();
        let unsent = transmitter.as_ref().map(|transmitter| transmitter.unsent()).unwrap_or_default();
        self.lost_leaving += unsent.pending + unsent.lost;
        transmitter.iter_mut().for_each(|transmitter| transmitter.free_waiting(pool));
        || transmitter?.close()
    }

    /// `successor` has room for `link_frames`, and is left the old settings.
    pub fn adopt(
        &mut self,
        now: Instant,
        successor: &mut Link<Frame<'arena>>,
        link_frames: usize,
        pool: &mut Pool<'arena>,
    ) {
        self.link.adopt(now, successor, &mut self.recorders.discarding(now, pool));
        self.link_frames = link_frames;
    }

    pub fn frames_held(&self) -> usize {
        self.link.held()
            + self.staged.len()
            + self.transmitter.as_ref().map_or(0, |transmitter| transmitter.frames_lent())
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.moderation.holds_until.or_else(|| self.link.next_deadline())
    }

    /// Whether the port holds frames that it has not sent, and whether it can take no more.
    pub fn backlog(&self) -> (bool, bool) {
        let working = self.transmitter.as_ref().filter(|_| !self.has_failed);
        working
            .map_or((false, false), |transmitter| (transmitter.unsent().pending > 0, transmitter.room() == 0))
    }

    pub fn tally(&mut self, now: Instant, pool: &mut Pool<'arena>) -> Tally {
        let unsent = self.transmitter.as_ref().map(|transmitter| transmitter.unsent()).unwrap_or_default();
        let link = self.link.snapshot(now, &mut self.recorders.discarding(now, pool));
        Tally {
            link,
            lost_before_link: self.refused_for_frames,
            ecn_capable: self.ecn_capable,
            delay_sum_ns: self.delay_sum_ns,
            unsent: Unsent { pending: unsent.pending, lost: unsent.lost + self.lost_leaving },
            bypassed: None,
            skipped: self.recorders.skipped,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use narrows_aqm::LinkConfig;

    use super::*;
    use crate::datapath::frames::{Arena, Depot};
    use narrows_formats::budget::Geometry;

    /// A device that takes as many frames as it is allowed.
    struct Gate(Arc<AtomicUsize>);

    impl<'arena> Transmitter<'arena> for Gate {
        fn room(&self) -> usize {
            self.0.load(Relaxed).min(BATCH)
        }

        fn send(&mut self, frames: &mut Vec<Frame<'arena>>, pool: &mut Pool<'arena>) -> Result<(), Errno> {
            self.0.fetch_sub(frames.len(), Relaxed);
            frames.drain(..).for_each(|frame| pool.put(frame));
            Ok(())
        }

        fn unsent(&self) -> Unsent {
            Unsent { pending: u64::from(self.room() == 0), lost: 0 }
        }

        fn close(self: Box<Self>) -> Option<Loans<'arena>> {
            None
        }
    }

    #[test]
    fn a_short_stall_loses_nothing_and_a_long_one_saves_nothing_up() {
        for (stall_ms, expected_loss) in [(40, 0), (500, 501)] {
            let mut arena =
                Arena::new(Geometry { chunk_bytes: 2048, frames: 999, jumbo_frames: 0 }, false).unwrap();
            let (mut pool, allowed) = (Depot::new(&mut arena).sole_pool(), Arc::new(AtomicUsize::new(0)));
            let mut egress =
                Egress::new(LinkConfig::default().build(1).unwrap().0, 999, Recorders::default());
            egress.connect(Box::new(Gate(Arc::clone(&allowed))));
            // One packet a millisecond. The worker sees the port's return when it next sends.
            for now_ms in 0..600 {
                let now = Instant::from_nanos(now_ms * 1_000_000);
                if now_ms == stall_ms {
                    allowed.store(1000, Relaxed);
                }
                egress.admit(now, &mut vec![pool.take(60).unwrap()], &mut pool);
                egress.send(now, false, &mut pool).unwrap();
            }
            let tally = egress.tally(Instant::ZERO, &mut pool);
            assert_eq!((tally.unintended_loss(), tally.sent()), (expected_loss, 600 - expected_loss));
        }
    }
}

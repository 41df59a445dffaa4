//! Lets segments gather before a port that merges them, as a NIC's interrupt moderation does.
//!
//! They wait in the link, so the wait counts as lateness, and none leaves early.

use std::time::Duration;

use narrows_aqm::Instant;

#[derive(Default)]
pub(super) struct Moderation {
    /// Only frames that fall due within this of each other leave together. Zero if no port merges.
    window: Duration,
    /// When the last frame that left was due, if it could have been merged.
    data_due: Option<Instant>,
    /// Whether the last frame that arrived could be merged.
    pub expects_data: bool,
    /// When the frames that are gathering will leave.
    pub holds_until: Option<Instant>,
}

impl Moderation {
    pub fn new(window: Duration) -> Self {
        Self { window, ..Self::default() }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        !self.window.is_zero()
    }

    /// The time by which the frames that may now leave together are due, if any may. `first_due` and `last_due`
    /// are those of the frames in flight.
    #[inline]
    pub fn burst_end(&mut self, now: Instant, (first_due, last_due): (Instant, Instant)) -> Option<Instant> {
        let end = first_due + self.window;
        // Waiting is no use unless data comes closely enough to merge, and more is on its way.
        let follows_data = self.data_due.is_some_and(|due| first_due <= due + self.window);
        let begins_data = self.expects_data && first_due < last_due && last_due <= end;
        let is_streaming = (follows_data || begins_data) && last_due > now;
        self.holds_until = (is_streaming && (first_due..end).contains(&now)).then_some(end);
        (first_due <= now && self.holds_until.is_none()).then_some(end)
    }

    #[inline]
    pub fn note_last_frame(&mut self, due: Instant, may_merge: bool) {
        self.data_due = may_merge.then_some(due);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use narrows_aqm::LinkConfig;
    use narrows_formats::budget::{BATCH, Geometry};
    use narrows_formats::statistics::Unsent;
    use narrows_formats::yaml::Document;
    use nix::errno::Errno;

    use super::*;
    use crate::datapath::frames::{Arena, Depot, Frame, Loans, Metadata, Pool};
    use crate::datapath::port::Transmitter;
    use crate::datapath::worker::Egress;
    use crate::telemetry::recording::Recorders;

    const FRAMES: usize = 100;
    const FRAME_BITS: u64 = 12_000;
    const WINDOW_NS: u64 = 50_000;

    /// Tells how many frames it is given at once.
    struct Counter(mpsc::Sender<usize>);

    impl<'arena> Transmitter<'arena> for Counter {
        fn room(&self) -> usize {
            BATCH
        }

        fn send(&mut self, frames: &mut Vec<Frame<'arena>>, _pool: &mut Pool<'arena>) -> Result<(), Errno> {
            self.0.send(frames.drain(..).count()).map_err(|_| Errno::EPIPE)
        }

        fn merges(&self) -> bool {
            true
        }

        fn unsent(&self) -> Unsent {
            Unsent::default()
        }

        fn close(self: Box<Self>) -> Option<Loans<'arena>> {
            None
        }
    }

    /// Gives a link its frames at once, and wakes only when it asks to. Returns the sizes of the bursts that leave,
    /// and the longest that a frame waited after its time.
    fn bursts(rate_mbit_s: u64, delay_us: u64, is_data: bool) -> (Vec<usize>, u64) {
        let text = format!("{{ rate: {rate_mbit_s}mbit, delay: {delay_us}us, buffer: 200p }}");
        let config: LinkConfig = Document::parse("link", &text).unwrap().deserialize().unwrap();
        let mut arena =
            Arena::new(Geometry { chunk_bytes: 2048, frames: FRAMES, jumbo_frames: 0 }, false).unwrap();
        let mut pool = Depot::new(&mut arena).sole_pool();
        let mut egress = Egress::new(config.build(1).unwrap().0, FRAMES, Recorders::default())
            .merging_within(Duration::from_nanos(WINDOW_NS));
        let (sender, counts) = mpsc::channel();
        egress.connect(Box::new(Counter(sender)));
        let mut frames = Vec::from_iter(std::iter::from_fn(|| pool.take(FRAME_BITS as usize / 8)));
        frames.iter_mut().for_each(|frame| frame.add_metadata(Metadata::unfinished(is_data)));
        egress.admit(Instant::ZERO, &mut frames, &mut pool);

        let due_ns = |number: usize| (number as u64 + 1) * FRAME_BITS * 1000 / rate_mbit_s + delay_us * 1000;
        let (mut sizes, mut longest_wait_ns) = (Vec::new(), 0);
        while let Some(now) = egress.next_deadline() {
            egress.send(now, false, &mut pool).unwrap();
            for count in counts.try_iter() {
                let (first, now_ns) = (sizes.iter().sum::<usize>(), now.nanos_since(Instant::ZERO));
                assert!(now_ns >= due_ns(first + count - 1), "a frame left early");
                longest_wait_ns = longest_wait_ns.max(now_ns - due_ns(first));
                sizes.push(count);
            }
        }
        assert_eq!(sizes.iter().sum::<usize>(), FRAMES);
        (sizes, longest_wait_ns)
    }

    #[test]
    fn data_gathers_for_no_longer_than_the_window_and_none_leaves_early() {
        // At 10 Gbit/s a frame takes 1.2 µs, so 41 more fall due within the window. At 500 Mbit/s, two do.
        assert_eq!(bursts(10_000, 0, true), (vec![42, 42, 16], WINDOW_NS));
        assert_eq!(bursts(500, 0, true), ([vec![3; 33], vec![1]].concat(), WINDOW_NS));
        // With a long way in flight, only a first frame shows that data is coming.
        assert_eq!(bursts(10_000, 5000, true), (vec![1, 42, 42, 15], WINDOW_NS));
    }

    #[test]
    fn nothing_waits_that_could_not_be_merged() {
        for (rate_mbit_s, is_data) in [(200, true), (10_000, false)] {
            for delay_us in [0, 5000] {
                assert_eq!(bursts(rate_mbit_s, delay_us, is_data), (vec![1; FRAMES], 0));
            }
        }
    }
}

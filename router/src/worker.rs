//! A pinned thread that polls its lanes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use narrows_aqm::{Instant, Probability};
use nix::poll::{PollFd, PollFlags, ppoll};

use crate::lane::Lane;
use crate::port::{Receiver, Transmitter};
use crate::statistics::Tally;
use crate::{Poll, RouterError, Statistics};

/// A spinning worker publishes its counters at most this often.
const PUBLISH_INTERVAL_NS: u64 = 10_000;
/// A sleeping worker looks up this often, to see whether it should stop.
const LONGEST_SLEEP: Duration = Duration::from_millis(20);
/// And this often while its port has frames that it has not taken.
const RETRY_SLEEP: Duration = Duration::from_micros(200);

/// What all the router's threads share.
pub(crate) struct Shared {
    pub epoch: std::time::Instant,
    stopping: AtomicBool,
    /// Counts the requests to restart the statistics.
    restarts: AtomicU32,
}

impl Shared {
    pub fn new() -> Self {
        Self { epoch: std::time::Instant::now(), stopping: false.into(), restarts: 0.into() }
    }

    #[inline]
    pub fn now(&self) -> Instant {
        Instant::ZERO + self.epoch.elapsed()
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    pub fn restart_statistics(&self) {
        self.restarts.fetch_add(1, Relaxed);
    }

    /// Stops every thread when the holder ends, by a panic too: none may forward on alone.
    pub fn stop_on_exit(&self) -> impl Drop {
        struct Guard<'a>(&'a AtomicBool);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        Guard(&self.stopping)
    }
}

/// A probability that one thread writes and another reads.
#[derive(Clone, Default)]
pub(crate) struct SharedProbability(Arc<AtomicU64>);

impl SharedProbability {
    pub fn set(&self, probability: Probability) {
        self.0.store(probability.get().to_bits(), Relaxed);
    }

    #[inline]
    fn get(&self) -> Probability {
        Probability::clamped(f64::from_bits(self.0.load(Relaxed)))
    }
}

/// A lane with its wait-free connections to the control thread.
pub(crate) struct WiredLane<R: Receiver, T> {
    pub lane: Lane<R, T>,
    pub probability: SharedProbability,
    pub tally: triple_buffer::Input<Tally>,
}

pub(crate) struct Worker<R: Receiver, T> {
    /// One or two.
    pub lanes: Vec<WiredLane<R, T>>,
    pub core: usize,
    pub poll: Poll,
}

impl<R: Receiver, T: Transmitter<R::Frame>> Worker<R, T> {
    /// Forwards until told to stop or a port fails. Either way, returns each lane's statistics.
    pub fn run(mut self, shared: &Shared) -> (Vec<Statistics>, Result<(), RouterError>) {
        let _guard = shared.stop_on_exit();
        let outcome = self.forward(shared);
        let now = shared.now();
        self.publish(now);
        (self.lanes.iter_mut().map(|wired| wired.lane.statistics(now)).collect(), outcome)
    }

    fn forward(&mut self, shared: &Shared) -> Result<(), RouterError> {
        crate::cores::pin(&[self.core])?;
        // By default the kernel may add 50 µs to every sleep.
        nix::sys::prctl::set_timerslack(1).map_err(RouterError::system("set the timer slack"))?;
        let (mut restarts_seen, mut published_at) = (0, Instant::ZERO);
        while !shared.is_stopping() {
            let mut is_busy = false;
            for wired in &mut self.lanes {
                is_busy |= wired.lane.poll(|| shared.now(), wired.probability.get())?;
            }
            let now = shared.now();
            let restarts = shared.restarts.load(Relaxed);
            if restarts != restarts_seen {
                restarts_seen = restarts;
                self.lanes.iter_mut().for_each(|wired| wired.lane.restart_statistics(now));
            }
            let will_sleep = !is_busy && self.poll == Poll::Sleep;
            if will_sleep || now.nanos_since(published_at) >= PUBLISH_INTERVAL_NS {
                self.publish(now);
                published_at = now;
            }
            if will_sleep {
                self.sleep(shared.now())?;
            }
        }
        Ok(())
    }

    fn publish(&mut self, now: Instant) {
        for wired in &mut self.lanes {
            wired.tally.write(wired.lane.tally(now));
        }
    }

    fn sleep(&self, now: Instant) -> Result<(), RouterError> {
        let patience = |lane: &Lane<R, T>| {
            let until_due = lane.next_deadline().map_or(LONGEST_SLEEP, |deadline| deadline.since(now));
            match (lane.transmitter.room(), lane.transmitter.unsent().pending) {
                (0, _) => RETRY_SLEEP,
                (_, 0) => until_due,
                _ => until_due.min(RETRY_SLEEP),
            }
        };
        let timeout = self.lanes.iter().map(|wired| patience(&wired.lane)).fold(LONGEST_SLEEP, Duration::min);
        let descriptors =
            [self.lanes.first(), self.lanes.last()].map(|wired| wired?.lane.receiver.descriptor());
        let [Some(first), Some(last)] = descriptors else { return Ok(()) };
        let mut readable = [first, last].map(|descriptor| PollFd::new(descriptor, PollFlags::POLLIN));
        match ppoll(&mut readable, Some(timeout.into()), None) {
            Ok(_) | Err(nix::Error::EINTR) => Ok(()),
            Err(error) => Err(RouterError::system("wait for frames")(error)),
        }
    }
}

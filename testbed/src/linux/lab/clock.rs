//! A run's time, shared by its threads.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// No thread waits longer than this before it looks whether the run is over.
pub(super) const PATIENCE: Duration = Duration::from_millis(50);

pub(super) struct Clock {
    epoch: Instant,
    is_over: AtomicBool,
}

impl Clock {
    pub fn starting_at(epoch: Instant) -> Self {
        Self { epoch, is_over: AtomicBool::new(false) }
    }

    /// Zero before the run has begun.
    pub fn now(&self) -> Duration {
        self.epoch.elapsed()
    }

    pub fn has_reached(&self, time: Duration) -> bool {
        Instant::now() >= self.epoch + time
    }

    pub fn is_running(&self) -> bool {
        !self.is_over.load(Ordering::Relaxed)
    }

    /// False if the run ends first.
    pub fn wait_until(&self, time: Duration) -> bool {
        while self.is_running() && !self.has_reached(time) {
            std::thread::sleep((self.epoch + time).saturating_duration_since(Instant::now()).min(PATIENCE));
        }
        self.is_running()
    }

    /// Ends the run when dropped, so that no way out leaves a thread waiting.
    pub fn end_on_drop(&self) -> impl Drop {
        struct Guard<'a>(&'a AtomicBool);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.store(true, Ordering::Relaxed);
            }
        }
        Guard(&self.is_over)
    }
}

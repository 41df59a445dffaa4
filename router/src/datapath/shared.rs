//! What the router's threads share.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, fence};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};

use crossbeam_queue::ArrayQueue;
use narrows_aqm::{Instant, Probability};
use narrows_formats::budget::Layout;
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::RouterError;
use crate::datapath::frames::Frame;
use crate::datapath::port::{DropMeter, FilterCounts, FilterMeter};

pub(crate) struct Shared<'arena> {
    pub epoch: std::time::Instant,
    pub layout: Layout,
    pub ports: Arc<[PortState]>,
    /// By egress port.
    pub handoffs: Vec<ArrayQueue<Frame<'arena>>>,
    pub worker_wakers: Vec<Waker>,
    pub keeper_waker: Waker,
    /// By worker: how long it has had work to do.
    pub busy_ns: Arc<[AtomicU64]>,
    stopping: AtomicBool,
}

impl Shared<'_> {
    /// Starts the router's clock.
    pub fn new(layout: Layout, ports: Arc<[PortState]>) -> Result<Self, RouterError> {
        Ok(Self {
            handoffs: ports.iter().map(|_| ArrayQueue::new(layout.handoff_frames().max(1))).collect(),
            worker_wakers: (0..layout.workers).map(|_| Waker::new()).collect::<Result<_, _>>()?,
            keeper_waker: Waker::new()?,
            busy_ns: (0..layout.workers).map(|_| AtomicU64::new(0)).collect(),
            stopping: false.into(),
            layout,
            ports,
            epoch: std::time::Instant::now(),
        })
    }

    #[inline]
    pub fn now(&self) -> Instant {
        Instant::ZERO + self.epoch.elapsed()
    }

    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// For tests, in a debug build: `NARROWS_CRASH` names a thread that dies half a second after the start.
    #[inline]
    pub fn crash_if_asked(&self, thread: &str) {
        static DOOMED: LazyLock<String> =
            LazyLock::new(|| std::env::var("NARROWS_CRASH").unwrap_or_default());
        debug_assert!(*DOOMED != thread || self.epoch.elapsed().as_millis() < 500, "NARROWS_CRASH");
    }

    /// Stops every thread when the holder ends, by a panic too: none may forward on alone.
    pub fn stop_on_exit(&self) -> impl Drop {
        struct Guard<'a, 'arena>(&'a Shared<'arena>);
        impl Drop for Guard<'_, '_> {
            fn drop(&mut self) {
                self.0.stopping.store(true, Relaxed);
                self.0.worker_wakers.iter().chain([&self.0.keeper_waker]).for_each(Waker::wake);
            }
        }
        Guard(self)
    }
}

/// Wakes a thread that waits on descriptors.
#[repr(align(128))]
pub(crate) struct Waker {
    event: EventFd,
    is_sleeping: AtomicBool,
}

impl Waker {
    fn new() -> Result<Self, RouterError> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK);
        Ok(Self {
            event: event.map_err(RouterError::system("make an event descriptor"))?,
            is_sleeping: false.into(),
        })
    }

    pub fn wake(&self) {
        // It fails only when it has been woken 2⁶⁴ times.
        let _ = self.event.write(1);
    }

    /// Saves the system call unless the thread has said that it is going to sleep.
    #[inline]
    pub fn wake_if_sleeping(&self) {
        fence(SeqCst);
        if self.is_sleeping.load(Relaxed) {
            self.wake();
        }
    }

    /// After setting this, a thread must look for work once more before it sleeps.
    pub fn set_sleeping(&self, is_sleeping: bool) {
        self.is_sleeping.store(is_sleeping, Relaxed);
        fence(SeqCst);
    }

    pub fn reset(&self) {
        let _ = self.event.read();
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}

/// What is known of a port, whichever interface it is at the moment.
#[derive(Default)]
pub(crate) struct PortState {
    pub mtu: AtomicU32,
    pub is_bound: AtomicBool,
    pub has_carrier: AtomicBool,
    /// A zero-copy driver without a carrier keeps what it is given, and sends it all when that returns.
    pub is_tx_paused: AtomicBool,
    /// The error that sending has met, or zero.
    pub send_errno: AtomicU32,
    /// Packets that arrived here, and were lost before their egress was known.
    pub lost_arriving: AtomicU64,
    /// Those that the kernel dropped at its sockets.
    pub lost_at_sockets: AtomicU64,
    /// Those that the device says it dropped.
    pub lost_in_device: AtomicU64,
    /// Packets for here that found the ring between two workers full.
    pub lost_in_handoff: AtomicU64,
    /// Whether a tunnel's packet has arrived here with its inner checksum unfinished.
    pub has_unfinished_tunnel: AtomicBool,
    /// Workers never take this lock.
    pub drop_meters: Mutex<Vec<DropMeter>>,
    pub filter: Option<FilterMeter>,
    pub activity: Activity,
}

/// Signs that a port works, for the keeper. They change often, so they have a cache line to themselves.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Activity {
    /// Batches that workers have received.
    pub batches: AtomicU64,
    pub sent: AtomicU64,
    /// Frames in the transmit ring.
    pub pending: AtomicU64,
}

impl PortState {
    pub fn set_carrier(&self, has_carrier: bool, is_zero_copy: bool) {
        self.has_carrier.store(has_carrier, Relaxed);
        self.is_tx_paused.store(is_zero_copy && !has_carrier, Relaxed);
    }

    /// All zeros for a port without a filter.
    pub fn filter_counts(&self) -> Result<FilterCounts, RouterError> {
        self.filter.as_ref().map_or_else(|| Ok(FilterCounts::default()), |read| read())
    }

    pub fn drop_meters(&self) -> MutexGuard<'_, Vec<DropMeter>> {
        self.drop_meters.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// All that arrived here and was lost before its egress was known, but for what the XDP program counts.
    pub fn lost_on_arrival(&self) -> u64 {
        [&self.lost_arriving, &self.lost_at_sockets, &self.lost_in_device]
            .map(|count| count.load(Relaxed))
            .iter()
            .sum()
    }

    /// Adds what the kernel has dropped at the sockets to `lost_at_sockets`.
    pub fn collect_drops(&self) -> Result<(), RouterError> {
        for meter in self.drop_meters().iter_mut() {
            self.lost_at_sockets
                .fetch_add(meter().map_err(RouterError::system("read a socket's counters"))?, Relaxed);
        }
        Ok(())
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
    pub fn get(&self) -> Probability {
        Probability::clamped(f64::from_bits(self.0.load(Relaxed)))
    }
}

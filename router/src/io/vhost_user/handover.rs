//! What a port's own thread shares with the workers.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use nix::sys::epoll::{Epoll, EpollCreateFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::fault::Fault;
use super::memory::GuestMemory;
use super::ring::Ring;
use crate::datapath::packet::VirtioHeader;

pub(super) const MOST_QUEUE_PAIRS: usize = 64;
/// Since virtio 1, the header always ends with `num_buffers`.
pub(super) const HEADER_BYTES: usize = VirtioHeader::BYTES + 2;

/// The rings that are running in one direction. There is at least one.
pub(super) struct Rings {
    pub memory: Arc<GuestMemory>,
    pub rings: Vec<Ring>,
    /// Those that the guest has accepted.
    pub features: u64,
    /// Once this is set, no worker touches them.
    pub fault: Option<Fault>,
}

impl Rings {
    pub fn has(&self, feature: u32) -> bool {
        self.features & 1 << feature != 0
    }
}

/// One direction's rings. A worker only tries the lock, so it never waits, and it frees nothing.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Slot(Mutex<Option<Rings>>);

impl Slot {
    /// `None` while the port's thread is changing them.
    #[inline(always)]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, Option<Rings>>> {
        match self.0.try_lock() {
            Ok(rings) => Some(rings),
            Err(std::sync::TryLockError::Poisoned(rings)) => Some(rings.into_inner()),
            Err(std::sync::TryLockError::WouldBlock) => None,
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, Option<Rings>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) struct Handover {
    pub from_guest: Slot,
    pub to_guest: Slot,
    /// Becomes readable when the guest kicks a ring that it sends on.
    pub kicks: Epoll,
    /// Wakes the port's thread.
    pub waker: EventFd,
    /// Packets from the guest that could not be taken in.
    lost: AtomicU64,
    /// Whether the present guest has had any such.
    pub has_lost: AtomicBool,
}

impl Handover {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            from_guest: Slot::default(),
            to_guest: Slot::default(),
            kicks: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            waker: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
            lost: AtomicU64::new(0),
            has_lost: AtomicBool::new(false),
        })
    }

    pub fn wake(&self) {
        // It fails only when it has been woken 2⁶⁴ times.
        let _ = self.waker.write(1);
    }

    /// Stops `rings`, and has the port's thread reset the port.
    #[cold]
    pub fn report(&self, rings: &mut Rings, fault: Fault) {
        // Memory that has gone reads as zeros, which look like other faults.
        rings.fault = rings.memory.check().err().or(Some(fault));
        self.wake();
    }

    pub fn fault(&self) -> Option<Fault> {
        [&self.from_guest, &self.to_guest].into_iter().find_map(|slot| slot.lock().as_ref()?.fault)
    }

    #[cold]
    pub fn count_lost(&self, packets: u64) {
        self.lost.fetch_add(packets, Relaxed);
        if !self.has_lost.swap(true, Relaxed) {
            self.wake();
        }
    }

    pub fn take_lost(&self) -> u64 {
        self.lost.swap(0, Relaxed)
    }
}

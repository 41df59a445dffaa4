//! Frames that closed sockets had. A zero-copy NIC goes on using them until the kernel has freed its queue.

use std::time::{Duration, Instant};

use super::{Depot, Loans};

/// The kernel frees sockets and programs a little after they are closed, or after their process has died.
pub(crate) const RELEASE_PATIENCE: Duration = Duration::from_millis(1500);
/// A NIC's driver may reset it for each queue that is freed.
pub(crate) const NIC_RELEASE_PATIENCE: Duration = Duration::from_secs(10);

/// The queue that a socket was bound to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct QueueId {
    pub interface_index: u32,
    pub queue: u32,
}

struct Closed<'arena> {
    loans: Loans<'arena>,
    /// `None` in copy mode, where closing ends all access.
    zero_copy_queue: Option<QueueId>,
    at: Instant,
}

/// One port's.
#[derive(Default)]
pub(crate) struct Unreturned<'arena>(Vec<Closed<'arena>>);

impl<'arena> Unreturned<'arena> {
    /// Keeps the loans of a socket that is closed before anything is recalled.
    pub fn add(&mut self, loans: Loans<'arena>, zero_copy_queue: Option<QueueId>) {
        self.0.push(Closed { loans, zero_copy_queue, at: Instant::now() });
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|closed| closed.loans.count()).sum()
    }

    /// Frees what `rebound` had, now that it has accepted a new socket, and all that copying sockets had.
    pub fn recall_from(&mut self, rebound: QueueId, depot: &Depot<'arena>) {
        for closed in
            self.0.extract_if(.., |closed| closed.zero_copy_queue.is_none_or(|queue| queue == rebound))
        {
            // SAFETY: the socket is closed, and a queue accepts a new one only when it has let go of the old.
            unsafe { closed.loans.recall() }.for_each(|frame| depot.put(frame));
        }
    }

    /// Frees the rest in time: those of queues that are gone, or of a device that was renamed and lives on.
    pub fn recall_expired(&mut self, depot: &Depot<'arena>) {
        let is_free = |closed: &mut Closed| {
            closed.zero_copy_queue.is_none() || closed.at.elapsed() >= NIC_RELEASE_PATIENCE
        };
        for closed in self.0.extract_if(.., is_free) {
            // SAFETY: the socket is closed, and the kernel has been given the time to free its queue.
            unsafe { closed.loans.recall() }.for_each(|frame| depot.put(frame));
        }
    }
}

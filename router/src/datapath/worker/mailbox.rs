//! How other threads have a worker do something between two rounds.

use std::sync::Arc;
use std::sync::mpsc::{self, Sender};

use super::Worker;
use crate::RouterError;
use crate::datapath::shared::Shared;

pub(super) type Job<'arena> = Box<dyn FnOnce(&mut Worker<'arena>) + Send + 'arena>;

#[derive(Clone)]
pub(crate) struct Mailboxes<'arena> {
    pub shared: Arc<Shared<'arena>>,
    pub(super) jobs: Vec<Sender<Job<'arena>>>,
}

impl<'arena> Mailboxes<'arena> {
    /// Waits for the result. The job must be brief: whatever is slow to free or close, it should return.
    pub fn call<T: Send + 'arena>(
        &self,
        worker: usize,
        job: impl FnOnce(&mut Worker<'arena>) -> T + Send + 'arena,
    ) -> Result<T, RouterError> {
        let (reply, answer) = mpsc::sync_channel(1);
        // A worker that has ended drops the job, and `reply` with it.
        let _ = self.jobs[worker].send(Box::new(move |worker| _ = reply.send(job(worker))));
        self.shared.worker_wakers[worker].wake();
        answer.recv().map_err(|_| RouterError::Stopped)
    }

    /// Calls the owner of a port's link.
    pub fn call_owner<T: Send + 'arena>(
        &self,
        port: usize,
        job: impl FnOnce(&mut Worker<'arena>) -> T + Send + 'arena,
    ) -> Result<T, RouterError> {
        self.call(self.shared.layout.link_owner(port), job)
    }
}

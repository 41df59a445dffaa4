//! Which threads run where.

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::RouterError;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The main thread's allowed cores, split between the workers and everything else.
#[derive(Clone, Debug)]
pub struct Cores {
    workers: Vec<usize>,
    others: Vec<usize>,
}

impl Cores {
    /// Gives the workers the cores `wanted`, or else the last one allowed.
    pub fn split(wanted: Option<&[u32]>) -> Result<Self, RouterError> {
        let set = sched_getaffinity(Pid::this()).map_err(RouterError::system("read the allowed cores"))?;
        let allowed: Vec<_> = (0..CpuSet::count()).filter(|&core| set.is_set(core) == Ok(true)).collect();
        let workers: Vec<_> = match wanted {
            Some(wanted) => wanted.iter().map(|&core| core as usize).collect(),
            None => allowed.last().copied().into_iter().collect(),
        };
        if let Some(&core) = workers.iter().find(|core| !allowed.contains(core)) {
            return Err(RouterError::CoreNotAllowed { core, allowed });
        }
        let spare: Vec<_> = allowed.iter().copied().filter(|core| !workers.contains(core)).collect();
        Ok(Self { workers, others: if spare.is_empty() { allowed } else { spare } })
    }

    /// One core for each worker.
    pub fn workers(&self) -> &[usize] {
        &self.workers
    }

    /// The rest or, if there are none, all.
    pub fn others(&self) -> &[usize] {
        &self.others
    }

    /// Confines the calling thread to one worker's core, for a peer that is to have the same.
    pub fn join_worker(&self, worker: usize) -> Result<(), RouterError> {
        pin(self.workers.get(worker..=worker).unwrap_or_default())
    }

    /// Lets the calling thread run on any of the cores again.
    pub fn release(&self) -> Result<(), RouterError> {
        pin(&[&self.workers[..], &self.others].concat())
    }

    /// Keeps the calling thread, and whatever it starts, off the workers' cores if there are others.
    pub fn avoid_workers(&self) -> Result<(), RouterError> {
        pin(&self.others)
    }
}

/// Confines the calling thread to one core.
pub(crate) fn pin_worker(core: usize) -> Result<(), RouterError> {
    match core_affinity::set_for_current(core_affinity::CoreId { id: core }) {
        true => Ok(()),
        false => Err(RouterError::system("pin a worker to its core")(std::io::Error::last_os_error())),
    }
}

/// Confines the calling thread to `cores`. `core_affinity` takes only one.
fn pin(cores: &[usize]) -> Result<(), RouterError> {
    let mut set = CpuSet::new();
    cores
        .iter()
        .try_for_each(|&core| set.set(core))
        .and_then(|()| sched_setaffinity(THIS_THREAD, &set))
        .map_err(RouterError::system("pin a thread to its core"))
}

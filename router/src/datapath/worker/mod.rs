//! A pinned thread that polls its receive queues and its links.

mod egress;
mod intake;
mod jobs;
mod mailbox;
mod moderation;

use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use narrows_aqm::Instant;
use narrows_formats::budget::{BATCH, MOST_SEGMENTS};
use narrows_formats::statistics::{Tally, Timings};

use crate::datapath::frames::{Depot, Frame, Pool};
use crate::datapath::port::Receiver;
use crate::datapath::shared::{Shared, SharedProbability};
use crate::io::syscalls;
use crate::{Poll, RouterError};
use intake::Survey;
use mailbox::Job;

pub(crate) use egress::Egress;
pub(crate) use intake::Intake;
pub(crate) use mailbox::Mailboxes;

/// A spinning worker publishes its counters, and looks for jobs, at most this often.
const PUBLISH_INTERVAL_NS: u64 = 10_000;
/// A sleeping worker publishes at least this often.
const LONGEST_SLEEP: Duration = Duration::from_millis(20);
/// It looks up this often while a port has frames that it has not taken.
const RETRY_SLEEP: Duration = Duration::from_micros(200);

/// A link with its wait-free connections to the control thread.
pub(crate) struct WiredLink<'arena> {
    pub egress: Egress<'arena>,
    pub probability: SharedProbability,
    pub tally: triple_buffer::Input<Tally>,
}

struct Queue<'arena> {
    port: usize,
    /// Among the port's queues.
    number: u32,
    receiver: Box<dyn Receiver<'arena> + 'arena>,
    intake: Intake,
    /// How many to ask for, if they are like the last ones.
    batch_frames: usize,
}

pub(crate) struct Worker<'arena> {
    shared: Arc<Shared<'arena>>,
    number: usize,
    pool: Pool<'arena>,
    queues: Vec<Queue<'arena>>,
    /// By port; `None` where another worker is the owner.
    links: Vec<Option<WiredLink<'arena>>>,
    batch: Vec<Frame<'arena>>,
    /// By egress port: the frames of a batch that goes several ways.
    sorted: Vec<Vec<Frame<'arena>>>,
    jobs: mpsc::Receiver<Job<'arena>>,
    /// The waker, then each queue.
    descriptors: Vec<libc::pollfd>,
    published_at: Instant,
    load: Load,
}

/// How long a worker has had work to do.
#[derive(Default)]
struct Load {
    busy_ns: u64,
    counted_until: Instant,
    was_busy: bool,
}

impl Load {
    /// A round reads the clock part-way through, so the time on either side of a busy one counts.
    #[inline]
    fn count_round(&mut self, now: Instant, is_busy: bool) {
        if is_busy || self.was_busy {
            self.busy_ns += now.nanos_since(self.counted_until);
        }
        self.counted_until = now;
        self.was_busy = is_busy;
    }
}

/// Where and how a worker runs.
#[derive(Clone, Copy)]
pub(crate) struct Placement {
    pub core: usize,
    pub poll: Poll,
    /// Whether another worker has the same core.
    pub is_shared: bool,
}

/// What a link had counted when its worker stopped.
pub(crate) struct FinalStats {
    pub port: usize,
    pub tally: Tally,
    /// Those that were not yet collected.
    pub timings: Timings,
}

/// Deals each port's link out to its worker.
pub(crate) fn build_workers<'arena>(
    shared: &Arc<Shared<'arena>>,
    depot: &Depot<'arena>,
    links: Vec<WiredLink<'arena>>,
) -> (Vec<Worker<'arena>>, Mailboxes<'arena>) {
    let layout = shared.layout;
    let new_worker = |number| {
        let (sender, jobs) = mpsc::channel();
        let mut worker = Worker {
            shared: Arc::clone(shared),
            number,
            pool: if layout.workers == 1 { depot.sole_pool() } else { depot.shared_pool() },
            queues: Vec::new(),
            links: (0..layout.ports).map(|_| None).collect(),
            batch: Vec::with_capacity(BATCH + MOST_SEGMENTS),
            sorted: (0..layout.ports).map(|_| Vec::with_capacity(BATCH)).collect(),
            jobs,
            descriptors: Vec::new(),
            published_at: Instant::ZERO,
            load: Load::default(),
        };
        worker.list_descriptors();
        (worker, sender)
    };
    let (mut workers, jobs): (Vec<_>, _) = (0..layout.workers).map(new_worker).unzip();
    for (port, link) in links.into_iter().enumerate() {
        workers[layout.link_owner(port)].links[port] = Some(link);
    }
    (workers, Mailboxes { shared: Arc::clone(shared), jobs })
}

fn owned<'a, 'arena>(links: &'a mut [Option<WiredLink<'arena>>], port: usize) -> &'a mut WiredLink<'arena> {
    links[port].as_mut().expect("a job for a link goes to its owner")
}

/// Where frames that were received at one time go next.
struct Dispatch<'a, 'arena> {
    now: Instant,
    links: &'a mut [Option<WiredLink<'arena>>],
    shared: &'a Shared<'arena>,
}

impl<'arena> Dispatch<'_, 'arena> {
    /// Empties `frames` into a port's link, or into the ring to the worker that owns it.
    fn forward(&mut self, port: usize, frames: &mut Vec<Frame<'arena>>, pool: &mut Pool<'arena>) {
        if let Some(link) = &mut self.links[port] {
            return link.egress.admit(self.now, frames, pool);
        }
        for frame in frames.drain(..) {
            if let Err(frame) = self.shared.handoffs[port].push(frame) {
                self.shared.ports[port].lost_in_handoff.fetch_add(1, Relaxed);
                pool.put(frame);
            }
        }
        self.shared.worker_wakers[self.shared.layout.link_owner(port)].wake_if_sleeping();
    }
}

impl Worker<'_> {
    /// Forwards until the router stops. Also says how many frames its links and its sockets then had.
    pub fn run(mut self, placement: Placement) -> (Vec<FinalStats>, usize, Result<(), RouterError>) {
        let shared = Arc::clone(&self.shared);
        let _guard = shared.stop_on_exit();
        let outcome = self.forward(placement);
        let (now, mut stats) = (shared.now(), Vec::new());
        let mut frames = self.queues.iter().map(|queue| queue.receiver.frames_lent()).sum();
        for (port, link) in self.links.into_iter().enumerate() {
            let Some(WiredLink { mut egress, .. }) = link else { continue };
            let tally = egress.tally(now, &mut self.pool);
            frames += egress.frames_held();
            stats.push(FinalStats { port, tally, timings: egress.timings });
        }
        (stats, frames, outcome)
    }

    fn forward(&mut self, placement: Placement) -> Result<(), RouterError> {
        crate::host::cores::pin_worker(placement.core)?;
        // By default the kernel may add 50 µs to every sleep.
        nix::sys::prctl::set_timerslack(1).map_err(RouterError::system("set the timer slack"))?;
        let epoch = self.shared.epoch;
        while !self.shared.is_stopping() {
            let is_busy = self.step(|| Instant::ZERO + epoch.elapsed(), placement.poll);
            if !is_busy && placement.poll == Poll::Sleep {
                self.sleep()?;
            } else if !is_busy && placement.is_shared {
                std::thread::yield_now();
            }
        }
        Ok(())
    }

    /// One pass of the loop. False if there was nothing to do.
    #[inline]
    pub fn step(&mut self, clock: impl Fn() -> Instant + Copy, poll: Poll) -> bool {
        let (is_busy, now) = self.round(clock);
        self.load.count_round(now, is_busy);
        let will_sleep = !is_busy && poll == Poll::Sleep;
        if will_sleep || now.nanos_since(self.published_at) >= PUBLISH_INTERVAL_NS {
            self.publish(now);
            self.shared.crash_if_asked("worker");
            if let Ok(job) = self.jobs.try_recv() {
                job(self);
                return true;
            }
        }
        is_busy
    }

    /// Moves up to a batch from each queue and ring, and says whether anything moved, and the time.
    #[inline]
    fn round(&mut self, clock: impl Fn() -> Instant + Copy) -> (bool, Instant) {
        for link in self.links.iter_mut().flatten() {
            link.egress.set_probability(link.probability.get());
        }
        let mut latest = None;
        for index in 0..self.queues.len() {
            if self.receive(index, clock) {
                // On a fast link, much of a batch falls due while it is being taken in.
                latest = Some(self.send(clock()).1);
            }
            self.queues[index].receiver.refill(&mut self.pool);
        }
        let took_over = self.take_handoffs(clock);
        match latest {
            Some(now) if !took_over => (true, now),
            _ => {
                let (sent, now) = self.send(clock());
                (sent || took_over, now)
            }
        }
    }

    #[inline]
    fn receive(&mut self, index: usize, clock: impl Fn() -> Instant) -> bool {
        let (queue, shared) = (&mut self.queues[index], &*self.shared);
        queue.receiver.receive(&mut self.batch, queue.batch_frames, &mut self.pool);
        if self.batch.is_empty() {
            return false;
        }
        shared.ports[queue.port].activity.batches.fetch_add(1, Relaxed);
        let survey = Survey::of(&self.batch);
        queue.batch_frames = queue.receiver.batch_frames(survey.bytes / self.batch.len());
        let mut dispatch = Dispatch { now: clock(), links: &mut self.links, shared };
        queue.intake.inspect(dispatch.now, &self.batch, &shared.ports);
        if let Some(egress) = queue.intake.ready_in_place(&mut self.batch, &survey, &shared.ports) {
            dispatch.forward(egress, &mut self.batch, &mut self.pool);
            return true;
        }
        let mut ports_with_frames = 0u32;
        queue.intake.sort(
            &mut self.batch,
            &shared.ports,
            &mut self.pool,
            #[inline(always)]
            |port, frame, pool| {
                let sorted = &mut self.sorted[port];
                if sorted.len() == BATCH {
                    dispatch.forward(port, sorted, pool);
                }
                sorted.push(frame);
                ports_with_frames |= 1 << port;
            },
        );
        while ports_with_frames != 0 {
            let port = ports_with_frames.trailing_zeros() as usize;
            dispatch.forward(port, &mut self.sorted[port], &mut self.pool);
            ports_with_frames &= ports_with_frames - 1;
        }
        true
    }

    #[inline]
    fn take_handoffs(&mut self, clock: impl Fn() -> Instant) -> bool {
        let mut took_any = false;
        for (link, ring) in self.links.iter_mut().zip(&self.shared.handoffs) {
            let Some(link) = link.as_mut().filter(|_| !ring.is_empty()) else { continue };
            self.batch.extend(std::iter::from_fn(|| ring.pop()).take(BATCH));
            link.egress.admit(clock(), &mut self.batch, &mut self.pool);
            took_any = true;
        }
        took_any
    }

    #[inline]
    fn send(&mut self, now: Instant) -> (bool, Instant) {
        let mut sent_any = false;
        for (link, port) in self.links.iter_mut().zip(&*self.shared.ports) {
            match link
                .as_mut()
                .map(|link| link.egress.send(now, port.is_tx_paused.load(Relaxed), &mut self.pool))
            {
                None | Some(Ok(0)) => {}
                Some(Ok(_)) => sent_any = true,
                Some(Err(errno)) => {
                    port.send_errno.store(errno as u32, Relaxed);
                    self.shared.keeper_waker.wake();
                }
            }
        }
        (sent_any, now)
    }

    fn publish(&mut self, now: Instant) {
        self.published_at = now;
        self.shared.busy_ns[self.number].store(self.load.busy_ns, Relaxed);
        for (link, port) in self.links.iter_mut().zip(&*self.shared.ports) {
            let Some(link) = link else { continue };
            let tally = link.egress.tally(now, &mut self.pool);
            port.activity.sent.store(tally.sent(), Relaxed);
            port.activity.pending.store(tally.unsent.pending, Relaxed);
            link.tally.write(tally);
        }
    }

    fn list_descriptors(&mut self) {
        let queues = self.queues.iter().map(|queue| queue.receiver.descriptor());
        let all = [self.shared.worker_wakers[self.number].descriptor()].into_iter().chain(queues);
        self.descriptors =
            all.map(|fd| libc::pollfd { fd: fd.as_raw_fd(), events: libc::POLLIN, revents: 0 }).collect();
    }

    fn sleep(&mut self) -> Result<(), RouterError> {
        let (waker, now) = (&self.shared.worker_wakers[self.number], self.shared.now());
        waker.set_sleeping(true);
        let may_sleep = self.queues.iter_mut().all(|queue| queue.receiver.prepare_to_sleep());
        let mut timeout = if may_sleep { LONGEST_SLEEP } else { Duration::ZERO };
        for (link, ring) in self.links.iter().zip(&self.shared.handoffs) {
            let Some(WiredLink { egress, .. }) = link else { continue };
            let until_due = egress.next_deadline().map_or(LONGEST_SLEEP, |deadline| deadline.since(now));
            timeout = timeout.min(match egress.backlog() {
                _ if !ring.is_empty() => Duration::ZERO,
                (_, true) => RETRY_SLEEP,
                (true, false) => until_due.min(RETRY_SLEEP),
                (false, false) => until_due,
            });
        }
        let outcome = syscalls::wait_readable(&mut self.descriptors, timeout);
        waker.set_sleeping(false);
        self.load.counted_until = self.shared.now();
        if self.descriptors[0].revents != 0 {
            waker.reset();
        }
        outcome.map_err(RouterError::system("wait for frames"))
    }
}

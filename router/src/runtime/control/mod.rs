//! The control thread: each period it reads a link's counters, runs its law and reports a sample.
//! In between it answers questions, and makes changes.

mod change;
mod link_control;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, SyncSender};
use std::time::Duration;

use narrows_aqm::Instant;
use narrows_formats::budget::Budget;
use narrows_formats::statistics::{Tally, Timings};

use crate::datapath::worker::{FinalStats, Mailboxes};
use crate::telemetry::status::Reading;
use crate::{Bypassed, Mode, Poll, RouterConfig, RouterError, Sample, Stopped};

pub(crate) use link_control::LinkControl;

/// The kernel's counters are read at least this often, so that a 32-bit one cannot wrap.
const COLLECT_INTERVAL: Duration = Duration::from_millis(200);

pub(crate) enum Command {
    RestartStatistics,
    Read(Sender<Vec<Reading>>),
    Reconfigure(Box<RouterConfig>, Sender<Result<(), RouterError>>),
    Stop,
}

/// What befell a port's traffic before any worker could count it.
#[derive(Clone, Copy, Default)]
struct KernelCounts {
    lost: u64,
    bypassed: Option<Bypassed>,
}

impl KernelCounts {
    fn added_to(self, tally: Tally) -> Tally {
        Tally { lost_before_link: tally.lost_before_link + self.lost, bypassed: self.bypassed, ..tally }
    }
}

pub(crate) struct Control<'arena> {
    mailboxes: Mailboxes<'arena>,
    config: RouterConfig,
    budget: Budget,
    links: Vec<LinkControl>,
    /// By port, at the last look.
    kernel_counts: Vec<KernelCounts>,
    samples: Option<SyncSender<Sample>>,
    skipped_samples: u64,
    changes: u64,
    /// Empty, to be exchanged for a worker's.
    spare_timings: Option<Timings>,
}

impl<'arena> Control<'arena> {
    pub fn new(
        mailboxes: Mailboxes<'arena>,
        config: RouterConfig,
        budget: Budget,
        links: Vec<LinkControl>,
        samples: Option<SyncSender<Sample>>,
    ) -> Result<Self, RouterError> {
        let (kernel_counts, spare_timings) = (Vec::new(), None);
        let mut control = Self {
            mailboxes,
            config,
            budget,
            links,
            kernel_counts,
            samples,
            skipped_samples: 0,
            changes: 0,
            spare_timings,
        };
        // What was lost while the ports were being set up is not part of the run.
        control.read_kernel_counts()?;
        for (link_control, kernel_counts) in control.links.iter_mut().zip(&control.kernel_counts) {
            link_control.reported = kernel_counts.added_to(Tally::default());
            link_control.meter.restart(link_control.reported);
        }
        Ok(control)
    }

    /// Runs until told to stop, or until another thread ends.
    pub fn run(&mut self, commands: &Receiver<Command>) -> Result<(), RouterError> {
        let shared = self.mailboxes.shared.clone();
        let _guard = shared.stop_on_exit();
        let mut next_collection = Instant::ZERO;
        while !shared.is_stopping() {
            let wake_at = self
                .links
                .iter()
                .map(|link_control| link_control.next_sample)
                .fold(next_collection, Instant::min);
            match commands.recv_timeout(wake_at.since(shared.now())) {
                Ok(Command::RestartStatistics) => self.restart_statistics()?,
                Ok(Command::Read(reply)) => _ = reply.send(self.read()?),
                Ok(Command::Reconfigure(config, reply)) => _ = reply.send(self.reconfigure(*config)),
                Ok(Command::Stop) | Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) => {}
            }
            let now = shared.now();
            shared.crash_if_asked("control");
            let due: Vec<_> =
                (0..self.links.len()).filter(|&port| self.links[port].next_sample <= now).collect();
            let may_rest = self.config.poll == Poll::Sleep && self.samples.is_none();
            LinkControl::run_joint_laws(&mut self.links, now);
            due.iter().for_each(|&port| self.links[port].run_law(now, may_rest));
            if next_collection <= now || (self.samples.is_some() && !due.is_empty()) {
                next_collection = now + COLLECT_INTERVAL;
                self.read_kernel_counts()?;
            }
            for port in due {
                let tally = *self.links[port].tally.read();
                self.report(port, now, self.kernel_counts[port].added_to(tally));
            }
        }
        // Now, because once the workers have stopped the rings overflow.
        self.read_kernel_counts()
    }

    /// Sums up, and reports the last, partial period, so that the samples add up to the totals.
    pub fn finish(mut self, mut stats: Vec<FinalStats>) -> Stopped {
        let mut stopped = Stopped::default();
        stats.sort_by_key(|link| link.port);
        for FinalStats { port, tally, mut timings } in stats {
            let tally = self.kernel_counts[port].added_to(tally);
            self.report(port, self.mailboxes.shared.now(), tally);
            let link_control = &mut self.links[port];
            link_control.meter.timings.absorb(&mut timings);
            stopped.summary.ports.insert(link_control.name.clone(), link_control.meter.statistics(&tally));
            stopped.skipped.log += tally.skipped.log;
            stopped.skipped.capture += tally.skipped.capture;
        }
        Stopped { skipped_samples: self.skipped_samples, ..stopped }
    }

    fn report(&mut self, port: usize, now: Instant, tally: Tally) {
        if let Some(samples) = &self.samples {
            self.skipped_samples += u64::from(!self.links[port].report(now, tally, samples));
        }
    }

    fn read_kernel_counts(&mut self) -> Result<(), RouterError> {
        let shared = &self.mailboxes.shared;
        let bypassed = (shared.layout.mode == Mode::Route).then(Bypassed::default);
        let mut kernel_counts = vec![KernelCounts { lost: 0, bypassed }; shared.ports.len()];
        for (port, state) in shared.ports.iter().enumerate() {
            state.collect_drops()?;
            kernel_counts[port].lost += state.lost_in_handoff.load(Relaxed);
            kernel_counts[shared.layout.partner(port)].lost += state.lost_on_arrival();
            let counts = state.filter_counts()?;
            kernel_counts[shared.layout.partner(port)].lost += counts.unserved;
            for (egress, total) in kernel_counts.iter_mut().enumerate() {
                total.bypassed = total.bypassed.map(|sum| sum.plus(&counts.bypassed[egress]));
            }
        }
        self.kernel_counts = kernel_counts;
        Ok(())
    }

    /// Brings a port's meter up to date, and gives the totals that go with it.
    fn collect(&mut self, port: usize) -> Result<Tally, RouterError> {
        let blank = self.spare_timings.take().unwrap_or_default();
        let (tally, mut timings) =
            self.mailboxes.call_owner(port, move |worker| worker.collect(port, blank))?;
        self.links[port].meter.timings.absorb(&mut timings);
        self.spare_timings = Some(timings);
        Ok(self.kernel_counts[port].added_to(tally))
    }

    fn restart_statistics(&mut self) -> Result<(), RouterError> {
        self.read_kernel_counts()?;
        for port in 0..self.links.len() {
            let tally = self.collect(port)?;
            self.links[port].meter.restart(tally);
        }
        Ok(())
    }

    fn read(&mut self) -> Result<Vec<Reading>, RouterError> {
        self.read_kernel_counts()?;
        let ports = 0..self.links.len();
        let read_port = |port| {
            let tally = self.collect(port)?;
            let (link_control, state) = (&self.links[port], &self.mailboxes.shared.ports[port]);
            Ok(Reading {
                name: link_control.name.clone(),
                is_up: state.is_bound.load(Relaxed) && state.has_carrier.load(Relaxed),
                aqm: self.config.ports.0[port].1.aqm.clone().unwrap_or_default().kind(),
                target_packets: link_control.target_packets(&tally),
                meter: link_control.meter.clone(),
                tally,
            })
        };
        ports.map(read_port).collect()
    }
}

//! The control thread: each period it reads a link's counters, runs its law and reports a sample.
//! In between it answers questions, and makes changes.

mod change;
mod watch;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, SyncSender};
use std::time::Duration;

use narrows_aqm::Instant;

use crate::budget::Budget;
use crate::statistics::{Tally, Timings};
use crate::status::Reading;
use crate::worker::{LastWords, Mailboxes};
use crate::{Bypassed, Mode, Poll, RouterConfig, RouterError, Sample, Stopped};
pub(crate) use watch::Watch;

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
struct Outside {
    lost: u64,
    bypassed: Option<Bypassed>,
}

impl Outside {
    fn added_to(self, tally: Tally) -> Tally {
        Tally { lost_before_link: tally.lost_before_link + self.lost, bypassed: self.bypassed, ..tally }
    }
}

pub(crate) struct Control<'arena> {
    mailboxes: Mailboxes<'arena>,
    config: RouterConfig,
    budget: Budget,
    watches: Vec<Watch>,
    /// By port, at the last look.
    outside: Vec<Outside>,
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
        watches: Vec<Watch>,
        samples: Option<SyncSender<Sample>>,
    ) -> Result<Self, RouterError> {
        let (outside, spare_timings) = (Vec::new(), None);
        let mut control = Self {
            mailboxes,
            config,
            budget,
            watches,
            outside,
            samples,
            skipped_samples: 0,
            changes: 0,
            spare_timings,
        };
        // What was lost while the ports were being set up is not part of the run.
        control.look_outside()?;
        for (watch, outside) in control.watches.iter_mut().zip(&control.outside) {
            watch.reported = outside.added_to(Tally::default());
            watch.meter.restart(watch.reported);
        }
        Ok(control)
    }

    /// Runs until told to stop, or until another thread ends.
    pub fn run(&mut self, commands: &Receiver<Command>) -> Result<(), RouterError> {
        let shared = self.mailboxes.shared.clone();
        let _guard = shared.stop_on_exit();
        let mut next_collection = Instant::ZERO;
        while !shared.is_stopping() {
            let wake_at =
                self.watches.iter().map(|watch| watch.next_sample).fold(next_collection, Instant::min);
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
                (0..self.watches.len()).filter(|&port| self.watches[port].next_sample <= now).collect();
            let may_rest = self.config.poll == Poll::Sleep && self.samples.is_none();
            due.iter().for_each(|&port| self.watches[port].run_law(now, may_rest));
            if next_collection <= now || (self.samples.is_some() && !due.is_empty()) {
                next_collection = now + COLLECT_INTERVAL;
                self.look_outside()?;
            }
            for port in due {
                let tally = *self.watches[port].tally.read();
                self.report(port, now, self.outside[port].added_to(tally));
            }
        }
        // Now, because once the workers have stopped the rings overflow.
        self.look_outside()
    }

    /// Sums up, and reports the last, partial period, so that the samples add up to the totals.
    pub fn finish(mut self, mut links: Vec<LastWords>) -> Stopped {
        let mut stopped = Stopped::default();
        links.sort_by_key(|&(port, ..)| port);
        for (port, tally, mut timings) in links {
            let tally = self.outside[port].added_to(tally);
            self.report(port, self.mailboxes.shared.now(), tally);
            let watch = &mut self.watches[port];
            watch.meter.absorb(&mut timings);
            stopped.summary.ports.insert(watch.name.clone(), watch.meter.statistics(&tally));
            stopped.skipped.log += tally.skipped.log;
            stopped.skipped.capture += tally.skipped.capture;
        }
        Stopped { skipped_samples: self.skipped_samples, ..stopped }
    }

    fn report(&mut self, port: usize, now: Instant, tally: Tally) {
        if let Some(samples) = &self.samples {
            self.skipped_samples += u64::from(!self.watches[port].report(now, tally, samples));
        }
    }

    fn look_outside(&mut self) -> Result<(), RouterError> {
        let shared = &self.mailboxes.shared;
        let bypassed = (shared.layout.mode == Mode::Route).then(Bypassed::default);
        let mut outside = vec![Outside { lost: 0, bypassed }; shared.ports.len()];
        for (port, state) in shared.ports.iter().enumerate() {
            state.collect_drops()?;
            outside[port].lost += state.lost_in_handoff.load(Relaxed);
            outside[shared.layout.partner(port)].lost += state.lost_on_arrival();
            let Some(counts) = state.counters.as_ref().map(|counters| counters.read()).transpose()? else {
                continue;
            };
            outside[shared.layout.partner(port)].lost += counts.unserved;
            for (egress, total) in outside.iter_mut().enumerate() {
                total.bypassed = total.bypassed.map(|sum| sum.plus(&counts.bypassed(egress)));
            }
        }
        self.outside = outside;
        Ok(())
    }

    /// Brings a port's meter up to date, and gives the totals that go with it.
    fn collect(&mut self, port: usize) -> Result<Tally, RouterError> {
        let blank = self.spare_timings.take().unwrap_or_else(Timings::new);
        let (tally, mut timings) =
            self.mailboxes.call_owner(port, move |worker| worker.collect(port, blank))?;
        self.watches[port].meter.absorb(&mut timings);
        self.spare_timings = Some(timings);
        Ok(self.outside[port].added_to(tally))
    }

    fn restart_statistics(&mut self) -> Result<(), RouterError> {
        self.look_outside()?;
        for port in 0..self.watches.len() {
            let tally = self.collect(port)?;
            self.watches[port].meter.restart(tally);
        }
        Ok(())
    }

    fn read(&mut self) -> Result<Vec<Reading>, RouterError> {
        self.look_outside()?;
        let ports = 0..self.watches.len();
        let read_port = |port| {
            let tally = self.collect(port)?;
            let (watch, state) = (&self.watches[port], &self.mailboxes.shared.ports[port]);
            Ok(Reading {
                name: watch.name.clone(),
                is_up: state.is_bound.load(Relaxed) && state.has_carrier.load(Relaxed),
                aqm: self.config.ports.0[port].1.aqm.clone().unwrap_or_default().kind(),
                target_packets: watch.target_packets(&tally),
                meter: watch.meter.clone(),
                tally,
            })
        };
        ports.map(read_port).collect()
    }
}

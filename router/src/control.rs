//! The control thread: each period it reads a lane's counters, runs its law and reports a sample.

use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, TrySendError};
use std::time::Duration;

use narrows_aqm::{ControlLoop, Instant};

use crate::interface::Interface;
use crate::port::ReceiveLoss;
use crate::statistics::Tally;
use crate::worker::{Shared, SharedProbability};
use crate::{RouterError, Sample};

/// The time between samples for a law that has no period of its own.
const DEFAULT_PERIOD: Duration = Duration::from_millis(10);
const HEALTH_INTERVAL: Duration = Duration::from_millis(200);

pub(crate) enum Command {
    RestartStatistics,
    Stop,
}

/// The control thread's side of one lane.
pub(crate) struct Watch {
    pub egress: Interface,
    control: Option<ControlLoop>,
    probability: SharedProbability,
    tally: triple_buffer::Output<Tally>,
    receive_loss: ReceiveLoss,
    loss_before_statistics: u64,
    next_sample: Instant,
    /// The tally and receive loss of the last sample reported.
    reported: (Tally, u64),
}

impl Watch {
    pub fn new(
        egress: Interface,
        control: Option<ControlLoop>,
        probability: SharedProbability,
        tally: triple_buffer::Output<Tally>,
        receive_loss: ReceiveLoss,
    ) -> Result<Self, RouterError> {
        // What was lost while the ports were being set up is not part of the run.
        let loss = receive_loss()?;
        Ok(Self {
            egress,
            next_sample: Instant::ZERO + control.as_ref().map_or(DEFAULT_PERIOD, ControlLoop::period),
            control,
            probability,
            tally,
            receive_loss,
            loss_before_statistics: loss,
            reported: (Tally::default(), loss),
        })
    }

    /// Frames that never reached the worker, since the statistics began.
    pub fn receive_loss(&self) -> Result<u64, RouterError> {
        Ok((self.receive_loss)()?.saturating_sub(self.loss_before_statistics))
    }

    fn run_law(&mut self, now: Instant) {
        let period = self.control.as_ref().map_or(DEFAULT_PERIOD, ControlLoop::period);
        // Keep to the schedule, but after a pause do not run the missed periods back to back.
        self.next_sample = (self.next_sample + period).max(now + period / 2);
        if let Some(control) = &mut self.control {
            self.probability.set(control.sample(&self.tally.read().link));
        }
    }

    /// False if the reader is behind. The next sample then covers this one's time as well.
    fn report(&mut self, now: Instant, samples: &SyncSender<Sample>) -> Result<bool, RouterError> {
        let (tally, loss) = (*self.tally.read(), (self.receive_loss)()?);
        let (start, loss_before) = &self.reported;
        let mut sample = Sample::between(&self.egress.name, now, start, &tally);
        sample.target_packets = self.control.as_ref().map(|control| control.target_packets(&tally.link));
        sample.unintended_loss += loss.saturating_sub(*loss_before);
        if let Err(TrySendError::Full(_)) = samples.try_send(sample) {
            return Ok(false);
        }
        self.reported = (tally, loss);
        Ok(true)
    }
}

pub(crate) struct Control {
    pub watches: Vec<Watch>,
    pub samples: Option<SyncSender<Sample>>,
    pub skipped_samples: u64,
}

impl Control {
    /// Runs until told to stop, a worker ends or a port goes away.
    pub fn run(&mut self, shared: &Shared, commands: &Receiver<Command>) -> Result<(), RouterError> {
        let _guard = shared.stop_on_exit();
        let mut next_health_check = Instant::ZERO;
        while !shared.is_stopping() {
            let wake_at =
                self.watches.iter().map(|watch| watch.next_sample).fold(next_health_check, Instant::min);
            match commands.recv_timeout(wake_at.since(shared.now())) {
                Ok(Command::RestartStatistics) => self.restart_statistics(shared)?,
                Ok(Command::Stop) | Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) => {}
            }
            let now = shared.now();
            for index in 0..self.watches.len() {
                if self.watches[index].next_sample <= now {
                    self.watches[index].run_law(now);
                    self.report(index, now)?;
                }
            }
            if next_health_check <= now {
                next_health_check = now + HEALTH_INTERVAL;
                self.check_health()?;
            }
        }
        Ok(())
    }

    /// Reports the last, partial period, so that the samples add up to the totals.
    pub fn finish(&mut self, now: Instant) -> Result<(), RouterError> {
        (0..self.watches.len()).try_for_each(|index| self.report(index, now))
    }

    fn report(&mut self, index: usize, now: Instant) -> Result<(), RouterError> {
        if let Some(samples) = &self.samples {
            self.skipped_samples += u64::from(!self.watches[index].report(now, samples)?);
        }
        Ok(())
    }

    fn restart_statistics(&mut self, shared: &Shared) -> Result<(), RouterError> {
        shared.restart_statistics();
        for watch in &mut self.watches {
            watch.loss_before_statistics = (watch.receive_loss)()?;
        }
        Ok(())
    }

    /// A socket on a removed interface just goes quiet.
    fn check_health(&self) -> Result<(), RouterError> {
        // Read now and then, so that a 32-bit count in the kernel cannot wrap.
        self.watches.iter().try_for_each(|watch| watch.receive_loss().map(drop))?;
        match self.watches.iter().find(|watch| !watch.egress.still_exists()) {
            Some(watch) => Err(RouterError::InterfaceRemoved { name: watch.egress.name.clone() }),
            None => Ok(()),
        }
    }
}

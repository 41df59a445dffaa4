//! The control thread's side of one link.

use std::sync::mpsc::{SyncSender, TrySendError};
use std::time::Duration;

use narrows_aqm::{ControlLoop, Instant, Probability};
use narrows_formats::statistics::{Meter, Tally};

use crate::Sample;
use crate::datapath::shared::SharedProbability;

/// The time between samples for a law that has no period of its own.
const DEFAULT_PERIOD: Duration = Duration::from_millis(10);

const RESTING_PERIOD: Duration = Duration::from_millis(20);

pub(crate) struct LinkControl {
    pub name: String,
    control: Option<ControlLoop>,
    probability: SharedProbability,
    pub tally: triple_buffer::Output<Tally>,
    /// At the last run of the law.
    arrived: u64,
    pub meter: Meter,
    pub next_sample: Instant,
    /// At the last sample reported.
    pub reported: Tally,
}

impl LinkControl {
    pub fn new(
        name: &str,
        control: Option<ControlLoop>,
        probability: SharedProbability,
        tally: triple_buffer::Output<Tally>,
    ) -> Self {
        let (name, meter, reported) = (name.to_owned(), Meter::default(), Tally::default());
        let mut link_control = Self {
            name,
            control,
            probability,
            tally,
            arrived: 0,
            meter,
            next_sample: Instant::ZERO,
            reported,
        };
        link_control.next_sample = Instant::ZERO + link_control.period();
        link_control
    }

    fn period(&self) -> Duration {
        self.control.as_ref().map_or(DEFAULT_PERIOD, ControlLoop::period)
    }

    pub fn is_joint(&self) -> bool {
        self.control.as_ref().is_some_and(ControlLoop::is_joint)
    }

    /// Runs the joint laws among `links`. They share a period, so the first one's turn is that of all.
    pub fn run_joint_laws(links: &mut [Self], now: Instant) {
        if links.iter().find(|link| link.is_joint()).is_none_or(|first| first.next_sample > now) {
            return;
        }
        let mut members = Vec::new();
        let mut outputs = Vec::new();
        for Self { name, control, tally, probability, .. } in links.iter_mut().filter(|link| link.is_joint())
        {
            let Some(control) = control else { continue };
            members.push((name.as_str(), control, tally.read().link));
            outputs.push(probability);
        }
        ControlLoop::sample_together(&mut members);
        for (output, (_, control, _)) in outputs.into_iter().zip(members) {
            output.set(control.probability());
        }
    }

    /// With `may_rest`, the law of a link that has nothing to do is run less often.
    pub fn run_law(&mut self, now: Instant, may_rest: bool) {
        // Keep to the schedule, but after a pause do not run the missed periods back to back.
        self.next_sample = (self.next_sample + self.period()).max(now + self.period() / 2);
        if self.is_joint() {
            return;
        }
        let link = &self.tally.read().link;
        if let Some(control) = &mut self.control {
            self.probability.set(control.sample(link));
        }
        let is_quiet = std::mem::replace(&mut self.arrived, link.counters.arrived) == link.counters.arrived;
        if may_rest && is_quiet && link.held == 0 && self.probability.get() == Probability::ZERO {
            self.next_sample = self.next_sample.max(now + RESTING_PERIOD);
        }
    }

    /// The schedule stands, so that a stream of changes cannot keep the law from running.
    pub fn replace_law(
        &mut self,
        now: Instant,
        control: Option<ControlLoop>,
        probability: SharedProbability,
    ) {
        self.control = control;
        self.probability = probability;
        self.next_sample = self.next_sample.min(now + self.period());
    }

    pub fn target_packets(&self, tally: &Tally) -> Option<f64> {
        Sample::default().with_law(self.control.as_ref(), &tally.link).target_packets
    }

    /// False if the reader is behind. The next sample then covers this one's time as well.
    pub fn report(&mut self, now: Instant, tally: Tally, samples: &SyncSender<Sample>) -> bool {
        let sample = Sample::between(&self.name, now, &self.reported, &tally)
            .with_law(self.control.as_ref(), &tally.link);
        if let Err(TrySendError::Full(_)) = samples.try_send(sample) {
            return false;
        }
        self.reported = tally;
        true
    }
}

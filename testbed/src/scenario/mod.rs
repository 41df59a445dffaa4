//! What to run: a link, its traffic, and the settings to vary.

mod built_in;
mod flows;
mod plan;

use narrows_aqm::units::{Size, Span};
use narrows_aqm::{LinkConfig, SettingError};
use serde::{Deserialize, Serialize};

pub use built_in::{BUILT_IN, BuiltIn};
pub use flows::{Direction, Flow, Group, Spread, Traffic};
pub use plan::{Case, Overrides, Plan};

const DEFAULT_DURATION: Span = Span::from_millis(60_000);
const DEFAULT_RTT: Span = Span::from_millis(100);
const MOST_GROUPS: usize = 200;
const MOST_FLOWS: u64 = 100_000;

/// One experiment. [`Plan`] gives scenarios with every default filled in.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Scenario {
    /// The report's heading.
    pub title: Option<String>,
    /// The length of a run, with its warm-up.
    pub duration: Option<Span>,
    /// The part that is left out of the statistics.
    pub warmup: Option<Span>,
    /// The first run's seed.
    pub seed: Option<u64>,
    /// How many runs to make, each with the next seed.
    pub repeats: Option<u32>,
    /// The bottleneck.
    pub link: LinkConfig,
    /// The way back.
    pub reverse: Option<LinkConfig>,
    /// The traffic.
    pub flows: Vec<Group>,
    /// [`Plan`] takes this key out first. It is here so that a misspelling of it gets a suggestion.
    #[serde(default, skip_serializing)]
    vary: Option<()>,
}

impl Scenario {
    /// The length of a run.
    pub fn duration(&self) -> Span {
        self.duration.unwrap_or(DEFAULT_DURATION)
    }

    /// The warm-up: by default a quarter of the run.
    pub fn warmup(&self) -> Span {
        self.warmup.unwrap_or(Span::from_seconds(self.duration().seconds() / 4.0))
    }

    /// The seed of each run.
    pub fn seeds(&self) -> impl Iterator<Item = u64> + use<> {
        let first = self.seed.unwrap_or(1);
        (0..self.repeats.unwrap_or(1)).map(move |repeat| first.wrapping_add(repeat.into()))
    }

    /// Every flow, with the draws of one seed.
    pub fn draw_flows(&self, seed: u64) -> Vec<Flow> {
        flows::draw(&self.flows, self.duration(), seed)
    }

    /// The link in one direction.
    pub fn link_in(&self, direction: Direction) -> LinkConfig {
        match direction {
            Direction::Forward => self.link.clone(),
            Direction::Reverse => self.reverse.clone().unwrap_or_default(),
        }
    }

    /// The forward and reverse delays that make up a round trip.
    pub fn one_way_delays(&self, rtt: Span) -> [Span; 2] {
        self.fixed_delays().unwrap_or([Span::from_seconds(rtt.seconds() / 2.0); 2])
    }

    /// The links' own delays, if either has one.
    fn fixed_delays(&self) -> Option<[Span; 2]> {
        let delays = [self.link.delay, self.reverse.as_ref().and_then(|link| link.delay)];
        delays.iter().any(Option::is_some).then(|| delays.map(Option::unwrap_or_default))
    }

    /// Checks the settings and fills in the defaults. Traces have been loaded.
    fn complete(&mut self) -> Result<(), SettingError> {
        let (duration, warmup) = (self.duration(), self.warmup());
        SettingError::unless(duration.seconds() >= 1.0, "duration", "must be at least 1s")?;
        SettingError::unless(
            warmup < duration,
            "warmup",
            format!("must be shorter than the `duration` of {duration}"),
        )?;
        (self.duration, self.warmup) = (Some(duration), Some(warmup));
        self.seed.get_or_insert(1);
        SettingError::unless(*self.repeats.get_or_insert(1) > 0, "repeats", "must be at least 1")?;

        let has_reverse_flows = self.flows.iter().any(|group| group.direction == Some(Direction::Reverse));
        if has_reverse_flows && self.reverse.is_none() {
            self.reverse.insert(self.link.clone()).delay = None;
        }
        if let Some(reverse) = &mut self.reverse {
            reverse.packet.get_or_insert(Size::from_bytes(self.link.packet_bytes()));
        }
        self.complete_flows()?;
        self.link = self.complete_link(Direction::Forward).map_err(|error| error.under("link"))?;
        if self.reverse.is_some() {
            self.reverse =
                Some(self.complete_link(Direction::Reverse).map_err(|error| error.under("reverse"))?);
        }
        Ok(())
    }

    fn complete_flows(&mut self) -> Result<(), SettingError> {
        let fixed_rtt =
            self.fixed_delays().map(|[out, back]| Span::from_seconds(out.seconds() + back.seconds()));
        let duration = self.duration();
        for (position, group) in self.flows.iter_mut().enumerate() {
            let agrees = group.rtt.zip(fixed_rtt).is_none_or(|(rtt, fixed)| rtt == fixed.into());
            SettingError::unless(agrees, "rtt", "differs from the links' `delay`; give one or the other")
                .and_then(|()| group.complete(position, duration, fixed_rtt.unwrap_or(DEFAULT_RTT)))
                .map_err(|error| error.under(&position.to_string()).under("flows"))?;
        }
        let rule = format!("must list from 1 to {MOST_GROUPS} groups");
        SettingError::unless((1..=MOST_GROUPS).contains(&self.flows.len()), "flows", rule)?;
        SettingError::unless(
            self.flow_count() <= MOST_FLOWS,
            "flows",
            format!("may number at most {MOST_FLOWS}"),
        )
    }

    /// The flows of all the groups.
    pub fn flow_count(&self) -> u64 {
        self.flows.iter().map(|group| u64::from(group.count.unwrap_or(1))).sum()
    }

    fn complete_link(&self, direction: Direction) -> Result<LinkConfig, SettingError> {
        let mut link = self.link_in(direction);
        SettingError::unless(
            link.delay_rules.is_none(),
            "delay_rules",
            "are for `narrows run`; here, give each flow an `rtt`",
        )?;
        let is_used =
            direction == Direction::Forward || self.flows.iter().any(|group| group.sends(direction));
        let has_rate = link.rate.is_some() || link.trace.is_some();
        SettingError::unless(
            has_rate || !is_used,
            "rate",
            "is needed, or a `trace`: without one there is no bottleneck",
        )?;

        let rtts = || self.flows.iter().filter_map(|group| group.rtt);
        let shortest =
            self.one_way_delays(rtts().map(|rtt| rtt.low).min().unwrap_or_default())[direction as usize];
        let rule = format!("must be at most the shortest one-way delay, {shortest}");
        SettingError::unless(link.jitter.unwrap_or_default() <= shortest, "jitter", rule)?;
        if has_rate {
            let expect = link.expect.get_or_insert_default();
            expect.flows.get_or_insert(self.fewest_bulk_flows(direction));
            let senders = self.flows.iter().filter(|group| group.tcp.is_some() && group.sends(direction));
            let longest = senders.filter_map(|group| group.rtt).map(|rtt| rtt.high).max();
            expect.rtt.get_or_insert(longest.unwrap_or(DEFAULT_RTT).max(Span::from_millis(1)));
        }
        // The flows supply the delay, which jitter needs.
        let delay = link.delay.replace(shortest);
        let mut effective = link.effective()?;
        effective.delay = delay;
        Ok(effective)
    }

    /// The fewest long TCP flows that run at once after the warm-up, leaving out times with none.
    fn fewest_bulk_flows(&self, direction: Direction) -> u32 {
        let bulk =
            self.flows.iter().filter(|group| group.traffic() == Traffic::Bulk && group.sends(direction));
        let spans: Vec<_> =
            bulk.filter_map(|group| Some((group.start?.high..group.stop?.low, group.count?))).collect();
        let changes =
            spans.iter().flat_map(|(span, _)| [span.start, span.end]).map(|time| time.max(self.warmup()));
        let running_at =
            |time| spans.iter().filter(|(span, _)| span.contains(&time)).map(|(_, count)| count).sum::<u32>();
        changes
            .filter(|&time| time < self.duration())
            .map(running_at)
            .filter(|&count| count > 0)
            .min()
            .unwrap_or(1)
    }
}

//! A link's settings as they are written. There, one key takes forms for which [`LinkConfig`] has two fields.

use serde::{Deserialize, Serialize};

use super::steps::{Clock, Step};
use super::{Expect, LinkConfig};
use crate::algorithm::AqmConfig;
use crate::link::{Jitter, Reorder};
use crate::rules::{DelayRule, Rule};
use crate::units::{QueueLength, Rate, Share, Size, Span};
use crate::{Loss, SettingError, Trace};

/// One direction of a bottleneck, as a user describes it. The default forwards at once.
#[derive(Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename = "LinkConfig", deny_unknown_fields)]
pub(super) struct LinkFile {
    /// The rate, counting each frame without its FCS, plus `overhead`.
    rate: Option<Rate>,
    /// Changes to the rate, the delay and the loss.
    schedule: Option<Vec<Step>>,
    /// The period after which `schedule`, or a table as `trace`, starts again.
    repeat: Option<Span>,
    /// A file that gives the rate, the delay or the loss over time.
    trace: Option<Trace>,
    /// When `schedule` and `trace` begin.
    clock: Option<Clock>,
    /// The propagation delay.
    delay: Option<Span>,
    /// Other delays for some traffic. The first rule that matches decides.
    delay_rules: Option<Vec<DelayRule>>,
    /// How each packet's delay varies: uniformly within a time, or by `sd` and `distribution`.
    jitter: Option<Jitter>,
    /// Whether jitter may change the packets' order; or a `share` to hold back, `by` a time.
    reorder: Option<Reorder>,
    /// Loss on the wire.
    loss: Option<Loss>,
    /// The share of the packets that arrives twice.
    duplicate: Option<Share>,
    /// The share of the packets that has a bit flipped.
    corrupt: Option<Share>,
    /// Other impairments for some traffic. The first rule that matches decides.
    rules: Option<Vec<Rule>>,
    /// The nominal frame size, in which control laws count.
    packet: Option<Size>,
    /// Bytes charged for each frame beyond its own.
    overhead: Option<Size>,
    /// How much may wait.
    buffer: Option<QueueLength>,
    /// The queue's management.
    aqm: Option<AqmConfig>,
    /// The traffic that default gains are designed for.
    expect: Option<Expect>,
    /// Whether the AQM stands still in an outage, and lets go of an idle link. By default a built-in one does.
    guard: Option<bool>,
}

/// Builds a struct from the given fields. Each key that has one form comes from the first source that sets it.
macro_rules! with_plain_keys {
    ($name:ident { $($given:tt)* }, from $($source:ident),+) => {
        with_plain_keys!(@keys $name { $($given)* }, ($($source),+), rate, repeat, trace, clock, delay, delay_rules, loss,
            duplicate, corrupt, rules, packet, overhead, buffer, aqm, expect, guard)
    };
    (@keys $name:ident { $($given:tt)* }, $sources:tt, $($key:ident),*) => {
        $name { $($key: with_plain_keys!(@first $sources, $key),)* $($given)* }
    };
    (@first ($($source:ident),+), $key:ident) => { None$(.or($source.$key))+ };
}

impl From<LinkFile> for LinkConfig {
    fn from(file: LinkFile) -> Self {
        let steps = file.schedule;
        let schedule: Option<Vec<_>> =
            steps.as_ref().and_then(|steps| steps.iter().map(Step::as_rate_step).collect());
        let steps = steps.filter(|_| schedule.is_none());
        let (jitter, shaped_jitter) = match file.jitter {
            Some(Jitter::Uniform(span)) => (Some(span), None),
            Some(Jitter::Shaped(shape)) => (None, Some(shape)),
            None => (None, None),
        };
        let (reorder, hold_back) = match file.reorder {
            Some(Reorder::ByJitter(may_reorder)) => (Some(may_reorder), None),
            Some(Reorder::Share(hold_back)) => (None, Some(hold_back)),
            None => (None, None),
        };
        let (added_delays, starts_at) = Default::default();
        with_plain_keys!(Self { schedule, steps, jitter, shaped_jitter, reorder, hold_back, added_delays, starts_at }, from file)
    }
}

impl From<LinkConfig> for LinkFile {
    fn from(link: LinkConfig) -> Self {
        let Rule { schedule, jitter, reorder, .. } = link.own_rule();
        with_plain_keys!(Self { schedule, jitter, reorder }, from link)
    }
}

impl LinkFile {
    fn without_rates(mut self) -> Self {
        self.rate = None;
        self.trace.take_if(|trace| trace.gives_rate());
        if let Some(steps) = &mut self.schedule {
            steps.iter_mut().for_each(|step| step.rate = None);
            steps.retain(|step| !step.is_empty());
        }
        self.schedule.take_if(|steps| steps.is_empty());
        self.repeat.take_if(|_| self.schedule.is_none() && self.trace.is_none());
        self
    }
}

impl LinkConfig {
    /// These settings, with those of `shared` wherever they are silent. A `rate` or a `trace` here keeps out
    /// all that `shared` says of the rate.
    pub fn with_defaults_from(&self, shared: &Self) -> Self {
        let own = LinkFile::from(self.clone());
        let mut shared = LinkFile::from(shared.clone());
        if self.has_rate() {
            shared = shared.without_rates();
        }
        let schedule = own.schedule.or(shared.schedule);
        let (jitter, reorder) = (own.jitter.or(shared.jitter), own.reorder.or(shared.reorder));
        with_plain_keys!(LinkFile { schedule, jitter, reorder }, from own, shared).into()
    }

    /// The link's own impairments, as a rule without conditions.
    #[doc(hidden)]
    pub fn own_rule(&self) -> Rule {
        let rate_steps = || self.schedule.as_ref().map(|steps| steps.iter().map(Step::from).collect());
        Rule {
            delay: self.delay,
            jitter: self.shaped_jitter.map(Jitter::Shaped).or(self.jitter.map(Jitter::Uniform)),
            reorder: self.hold_back.map(Reorder::Share).or(self.reorder.map(Reorder::ByJitter)),
            loss: self.loss.clone(),
            duplicate: self.duplicate,
            corrupt: self.corrupt,
            schedule: self.steps.clone().or_else(rate_steps),
            repeat: self.repeat,
            trace: self.trace.clone(),
            ..Rule::default()
        }
    }

    /// `rules`, or else `delay_rules` in their form.
    pub(crate) fn all_rules(&self) -> Vec<Rule> {
        self.rules.clone().unwrap_or_else(|| self.delay_rules.iter().flatten().map(Rule::from).collect())
    }

    /// Refuses two forms of one setting.
    pub(super) fn check_forms(&self) -> Result<(), SettingError> {
        const TWICE: &str = "was read in another form, which this one would hide";
        SettingError::unless(self.schedule.is_none() || self.steps.is_none(), "schedule", TWICE)?;
        SettingError::unless(self.jitter.is_none() || self.shaped_jitter.is_none(), "jitter", TWICE)?;
        SettingError::unless(self.reorder.is_none() || self.hold_back.is_none(), "reorder", TWICE)?;
        let rule = "cannot stand beside `rules`; move them there, where they mean the same";
        SettingError::unless(self.delay_rules.is_none() || self.rules.is_none(), "delay_rules", rule)
    }
}

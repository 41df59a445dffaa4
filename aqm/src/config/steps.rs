//! A `schedule` as it is written.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::link::{Changes, NEVER_NS, Timeline};
use crate::units::{Rate, Span, UnitError, is_zero_rate, serde_as_text};
use crate::{Loss, SettingError};

/// A change of rate.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RateStep {
    /// When, from the start of the run or of each repeat.
    pub at: Span,
    /// The rate from then on.
    pub rate: Rate,
}

/// A change to a link. What it leaves out stays.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Step {
    /// When, from the start of the clock or of each repeat.
    pub at: Span,
    /// The rate from then on; `0mbit` is an outage.
    pub rate: Option<RateOrOutage>,
    /// The delay from then on.
    pub delay: Option<Span>,
    /// The loss from then on.
    pub loss: Option<Loss>,
}

/// A rate or, with `None`, an outage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RateOrOutage(pub Option<Rate>);

/// When a link's `schedule` and `trace` begin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Clock {
    /// At the start of the run.
    #[default]
    Start,
    /// When the link sends its first packet.
    #[serde(alias = "first_packet")]
    FirstPacket,
}

impl Step {
    /// `None` if it does more than set a rate above zero.
    pub(super) fn as_rate_step(&self) -> Option<RateStep> {
        let rate = self.rate?.0.filter(|_| self.delay.is_none() && self.loss.is_none())?;
        Some(RateStep { at: self.at, rate })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rate.is_none() && self.delay.is_none() && self.loss.is_none()
    }
}

impl From<&RateStep> for Step {
    fn from(step: &RateStep) -> Self {
        Self { at: step.at, rate: Some(RateOrOutage(Some(step.rate))), delay: None, loss: None }
    }
}

impl FromStr for RateOrOutage {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        (!is_zero_rate(text)).then(|| text.parse()).transpose().map(Self)
    }
}

impl fmt::Display for RateOrOutage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            Some(rate) => rate.fmt(f),
            None => f.pad("0 Mbit/s"),
        }
    }
}

serde_as_text!(RateOrOutage);

pub(super) fn check_steps(steps: &[Step], repeat: Option<Span>) -> Result<(), SettingError> {
    for (index, step) in steps.iter().enumerate() {
        let is_in_order = steps[..index].last().is_none_or(|earlier| earlier.at < step.at);
        SettingError::unless(is_in_order, "at", "must be later than the step before it")
            .map_err(|error| error.under(&index.to_string()))
            .and(SettingError::unless(
                !step.is_empty(),
                &index.to_string(),
                "needs a `rate`, a `delay` or a `loss`",
            ))
            .map_err(|error| error.under("schedule"))?;
    }
    let last_at = steps.last().map(|step| step.at).unwrap_or_default();
    let fits = repeat.is_none_or(|repeat| repeat > last_at);
    SettingError::unless(fits, "repeat", "must be later than the schedule's last step")
}

/// One of the steps' values over time, from `first` on. `None` if no step gives it.
pub(super) fn timeline<T: PartialEq>(
    first: T,
    steps: &[Step],
    repeat: Option<Span>,
    value_of: impl Fn(&Step) -> Option<T>,
) -> Option<Timeline<T>> {
    steps.iter().find_map(&value_of)?;
    let mut changes = Changes::new();
    changes.push(0, first);
    for step in steps {
        value_of(step).into_iter().for_each(|value| changes.push(step.at.nanos(), value));
    }
    changes.finish(repeat.map_or(NEVER_NS, Span::nanos))
}

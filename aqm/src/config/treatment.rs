//! What a link does to each class of traffic after the shaper: to that of each rule, and to the rest.

use super::LinkConfig;
use super::steps::{Step, check_steps, timeline};
use crate::link::{HoldBack, Jitter, LossStates, NEVER_NS, Reorder, Timeline};
use crate::rules::Rule;
use crate::units::{Share, Span};
use crate::{SettingError, Trace};

const LONGEST_DELAY: Span = Span::from_millis(3_600_000);

/// A class's impairments, with what it inherits.
#[derive(Clone)]
pub(crate) struct Treatment {
    pub delay: Timeline<Span>,
    /// Whether a schedule or a trace gives the delay.
    pub has_timed_delay: bool,
    /// `None` for a rule that shares the link's.
    pub own_loss: Option<Timeline<LossStates>>,
    pub jitter: Option<Jitter>,
    pub reorder: Option<Reorder>,
    pub duplicate: Share,
    pub corrupt: Share,
}

impl Treatment {
    /// That of `rule`, on a link whose own settings are `link`.
    fn new(rule: &Rule, link: &Rule) -> Self {
        let delay = rule.delay.or(link.delay).unwrap_or_default();
        let inherited = || rule.delay.is_none().then(|| timed_delay(link, delay)).flatten();
        let timed = timed_delay(rule, delay).or_else(inherited);
        let first_loss = rule.loss.as_ref().or(link.loss.as_ref()).map(LossStates::from).unwrap_or_default();
        let steady_loss = || rule.loss.as_ref().map(|_| Timeline::constant(first_loss));
        Self {
            has_timed_delay: timed.is_some(),
            delay: timed.unwrap_or_else(|| Timeline::constant(delay)),
            own_loss: timed_loss(rule, first_loss).or_else(steady_loss),
            jitter: rule.jitter.or(link.jitter),
            reorder: rule.reorder.or(link.reorder),
            duplicate: rule.duplicate.or(link.duplicate).unwrap_or_default(),
            corrupt: rule.corrupt.or(link.corrupt).unwrap_or_default(),
        }
    }

    pub fn hold_back(&self) -> Option<HoldBack> {
        if let Some(Reorder::Share(hold_back)) = self.reorder { Some(hold_back) } else { None }
    }

    fn shortest_mean(&self) -> Span {
        self.delay.values().copied().min().unwrap_or_default()
    }

    fn longest_mean(&self) -> Span {
        self.delay.values().copied().max().unwrap_or_default()
    }

    fn longest_delay_s(&self) -> f64 {
        let jitter = self.jitter.map(Jitter::most_added).unwrap_or_default();
        let held = self.hold_back().map(|hold_back| hold_back.by).unwrap_or_default();
        self.longest_mean().seconds() + jitter.seconds() + held.seconds()
    }

    fn check_delays(&self) -> Result<(), SettingError> {
        let key = if self.has_timed_delay { "schedule" } else { "delay" };
        let subject = if self.has_timed_delay { "each `delay` " } else { "" };
        SettingError::unless(
            self.longest_mean() <= LONGEST_DELAY,
            key,
            format!("{subject}must be at most 1h"),
        )?;
        match self.jitter {
            Some(Jitter::Uniform(jitter)) if self.has_timed_delay => {
                let rule = format!("must be at most the shortest delay, {}", self.shortest_mean());
                SettingError::unless(jitter <= self.shortest_mean(), "jitter", rule)
            }
            Some(Jitter::Uniform(jitter)) => {
                let rule = format!("must be at least the `jitter` of {jitter}");
                SettingError::unless(jitter <= self.shortest_mean(), "delay", rule)
            }
            Some(Jitter::Shaped(shape)) => {
                SettingError::unless(shape.sd <= LONGEST_DELAY, "sd", "must be at most 1h")
                    .map_err(|error| error.under("jitter"))
            }
            None => Ok(()),
        }
    }

    fn check_order(&self) -> Result<(), SettingError> {
        let has_cause = self.reorder != Some(Reorder::ByJitter(true)) || self.jitter.is_some();
        SettingError::unless(has_cause, "reorder", "needs a `jitter` beside it")?;
        let is_in_range = |hold_back: HoldBack| hold_back.by.nanos() > 0 && hold_back.by <= LONGEST_DELAY;
        SettingError::unless(
            self.hold_back().is_none_or(is_in_range),
            "by",
            "must be above 0s, and at most 1h",
        )
        .map_err(|error| error.under("reorder"))
    }
}

fn steps_of(rule: &Rule) -> &[Step] {
    rule.schedule.as_deref().unwrap_or_default()
}

fn repeated<T: Clone>(column: &Timeline<T>, repeat: Option<Span>) -> Timeline<T> {
    column.clone().repeating(repeat.map_or(column.period_ns(), Span::nanos))
}

fn timed_delay(rule: &Rule, first: Span) -> Option<Timeline<Span>> {
    let column = rule.trace.as_ref().and_then(|trace| trace.table()?.delay.as_ref());
    let traced = column.map(|column| repeated(column, rule.repeat));
    traced.or_else(|| timeline(first, steps_of(rule), rule.repeat, |step| step.delay))
}

fn timed_loss(rule: &Rule, first: LossStates) -> Option<Timeline<LossStates>> {
    let column = rule.trace.as_ref().and_then(|trace| trace.table()?.loss.as_ref());
    let traced = column.map(|column| repeated(column, rule.repeat));
    traced.or_else(|| {
        timeline(first, steps_of(rule), rule.repeat, |step| step.loss.as_ref().map(LossStates::from))
    })
}

/// Checks `schedule`, `trace` and `repeat` against each other.
fn check_timelines(rule: &Rule) -> Result<(), SettingError> {
    let table = rule.trace.as_ref().and_then(Trace::table);
    let can_repeat = rule.schedule.is_some() || table.is_some();
    SettingError::unless(
        rule.repeat.is_none() || can_repeat,
        "repeat",
        "needs a `schedule` beside it, or a table as `trace`",
    )?;
    check_steps(steps_of(rule), rule.repeat)?;
    let Some(table) = table else { return Ok(()) };
    let fits = rule.repeat.map_or(NEVER_NS, Span::nanos) > table.last_row_ns;
    SettingError::unless(fits, "repeat", "must be later than the trace's last row")?;
    for (index, step) in steps_of(rule).iter().enumerate() {
        let clash = "is given by the `trace` too; remove one";
        SettingError::unless(step.delay.is_none() || table.delay.is_none(), "delay", clash)
            .and(SettingError::unless(step.loss.is_none() || table.loss.is_none(), "loss", clash))
            .map_err(|error| error.under(&index.to_string()).under("schedule"))?;
    }
    Ok(())
}

fn check_rule(rule: &Rule, link: &Rule) -> Result<(), SettingError> {
    const SHARED: &str = "all traffic shares the link's rate; to cut this traffic off, use a `loss` of 100%";
    if let Some(index) = steps_of(rule).iter().position(|step| step.rate.is_some()) {
        let error = SettingError::new("rate", format!("cannot be set in a rule: {SHARED}"));
        return Err(error.under(&index.to_string()).under("schedule"));
    }
    if let Some(trace) = &rule.trace {
        SettingError::unless(trace.is_loaded(), "trace", "was not loaded")?;
        SettingError::unless(
            !trace.gives_rate(),
            "trace",
            format!("cannot give a rate in a rule: {SHARED}"),
        )?;
    }
    check_timelines(rule)?;
    let treatment = Treatment::new(rule, link);
    treatment.check_delays()?;
    if rule.reorder.is_some() { treatment.check_order() } else { Ok(()) }
}

impl LinkConfig {
    /// One for each rule, and then one for all other traffic.
    pub(crate) fn treatments(&self) -> Vec<Treatment> {
        let own = self.own_rule();
        self.all_rules().iter().chain([&own]).map(|rule| Treatment::new(rule, &own)).collect()
    }

    /// The longest that a packet can be in flight.
    pub fn longest_delay(&self) -> Span {
        let added = self.added_delays.iter().map(|rule| rule.delay).max().unwrap_or_default();
        let longest_s = self.treatments().iter().map(Treatment::longest_delay_s).fold(0.0, f64::max);
        Span::from_seconds(longest_s + added.seconds())
    }

    /// The longest mean delay of traffic that no rule selects.
    #[doc(hidden)]
    pub fn longest_own_delay(&self) -> Span {
        let own = self.own_rule();
        Treatment::new(&own, &own).longest_mean()
    }

    /// Whether it has `rules`, a jitter with a distribution, or a delay that changes.
    #[doc(hidden)]
    pub fn shapes_delay(&self) -> bool {
        let is_scheduled = self.steps.iter().flatten().any(|step| step.delay.is_some());
        let is_traced = self.trace.as_ref().is_some_and(|trace| trace.gives_delay_and_loss()[0]);
        self.rules.is_some() || self.shaped_jitter.is_some() || is_scheduled || is_traced
    }

    /// A sentence, if a jitter would often draw a delay below zero.
    #[doc(hidden)]
    pub fn jitter_warning(&self) -> Option<String> {
        self.treatments().iter().find_map(|class| {
            let jitter @ Jitter::Shaped(shape) = class.jitter? else { return None };
            let (delay, least) = (class.shortest_mean(), jitter.least_delay());
            (delay < least).then(|| {
                format!(
                    "a jitter with `sd: {}` needs a delay of {least}. At {delay}, some draws are cut off at zero, which \
                     raises the mean and lowers the deviation",
                    shape.sd
                )
            })
        })
    }

    pub(super) fn check_impairments(&self) -> Result<(), SettingError> {
        self.check_forms()?;
        let own = self.own_rule();
        check_timelines(&own)?;
        let key = if self.rules.is_some() { "rules" } else { "delay_rules" };
        for (index, rule) in self.all_rules().iter().enumerate() {
            check_rule(rule, &own).map_err(|error| error.under(&index.to_string()).under(key))?;
        }
        let treatment = Treatment::new(&own, &own);
        // With `delay_rules` and no `delay`, other traffic has neither delay nor jitter.
        let has_delay_rules = self.delay_rules.as_ref().is_some_and(|rules| !rules.is_empty());
        if !has_delay_rules || self.delay.is_some() || treatment.has_timed_delay {
            treatment.check_delays()?;
        }
        treatment.check_order()
    }
}

//! State feedback from several links at once: Kim (2003), section 6.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Config;
use crate::algorithm::{AqmConfig, Controller, Measurement};
use crate::{LinkConfig, Probability, SettingError};

pub(crate) const MOST_TAPS: usize = 200;
/// Keeps every product in the law finite.
const LARGEST_GAIN: f64 = 1e12;

/// What one link's state adds to a probability. Any of these may be negative.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LinkGains {
    /// Per packet-second of its queue's error.
    pub integral: f64,
    /// Per packet of that error.
    pub queue: f64,
    /// Per packet a second that arrives beyond its rate.
    pub rate: f64,
    /// The weights of its past probabilities, newest first.
    pub taps: Vec<f64>,
}

impl Config {
    pub(super) fn check_joint(&self) -> Result<(), SettingError> {
        let key = if self.gains.is_some() { "gains" } else { "joint" };
        if self.gains.is_none() && self.joint != Some(true) {
            return Ok(());
        }
        SettingError::unless(self.utilisation.is_none(), key, "needs a `target`, not a `utilisation`")?;
        SettingError::unless(self.integral != Some(false), key, "cannot be used with `integral: false`")?;
        SettingError::unless(self.joint != Some(false), key, "cannot be used with `joint: false`")?;
        let Some(gains) = &self.gains else { return Ok(()) };
        SettingError::unless(self.period.is_some(), key, "need the `period` that they were designed for")?;
        for (name, LinkGains { integral, queue, rate, taps }) in gains {
            let are_finite =
                [integral, queue, rate].into_iter().chain(taps).all(|gain| gain.abs() <= LARGEST_GAIN);
            let rule = format!("must have numbers from -1e12 to 1e12, and at most {MOST_TAPS} `taps`");
            SettingError::unless(are_finite && taps.len() <= MOST_TAPS, name, rule)
                .map_err(|error| error.under(key))?;
        }
        Ok(())
    }
}

/// Checks that the joint gains of these links fit together. An error's path starts with a link's name.
pub fn check_joint_gains(links: &[(String, LinkConfig)]) -> Result<(), SettingError> {
    let laws = Vec::from_iter(links.iter().filter_map(|(name, link)| match &link.aqm {
        Some(AqmConfig::StateFeedback(law)) => Some((name, law)),
        _ => None,
    }));
    let joint = || laws.iter().filter(|(_, law)| law.gains.is_some());
    let check = |own_name: &str, law: &Config| {
        let Some(gains) = &law.gains else {
            let rule = "needs a scenario's flows; here, paste the `gains` from `narrows design state-feedback --scenario`";
            return SettingError::unless(law.joint != Some(true), "joint", rule);
        };
        let rule = format!("must include the link's own, `{}`", own_name.escape_debug());
        SettingError::unless(gains.contains_key(own_name), "gains", rule)?;
        for name in gains.keys() {
            let rule = format!("`{}` is not a link that has `gains` too", name.escape_debug());
            SettingError::unless(joint().any(|(other, _)| *other == name), "gains", rule)?;
        }
        let is_in_step = joint().all(|(_, other)| other.period == law.period);
        SettingError::unless(is_in_step, "period", "must be the same on all links that have `gains`")
    };
    laws.iter().try_for_each(|(name, law)| check(name, law).map_err(|error| error.under("aqm").under(name)))
}

/// One link's part in a law.
struct Term {
    name: String,
    gains: LinkGains,
    error_packets: f64,
    excess_pps: f64,
    /// Newest first.
    outputs: VecDeque<f64>,
    /// Whether its error is new, and its probability can still move to mend it.
    is_integrated: bool,
}

impl Term {
    fn value(&self) -> f64 {
        let remembered: f64 = self.gains.taps.iter().zip(&self.outputs).map(|(tap, past)| tap * past).sum();
        self.gains.queue * self.error_packets + self.gains.rate * self.excess_pps + remembered
    }
}

pub(super) struct JointLaw {
    terms: Vec<Term>,
    /// The integrals' share of the output.
    integral: f64,
    /// The output to go on from, once the links have been heard.
    inherited: Option<Probability>,
}

impl JointLaw {
    pub fn new(gains: &BTreeMap<String, LinkGains>) -> Self {
        let term = |(name, gains): (&String, &LinkGains)| Term {
            name: name.clone(),
            gains: gains.clone(),
            error_packets: 0.0,
            excess_pps: 0.0,
            outputs: vec![0.0; gains.taps.len()].into(),
            is_integrated: false,
        };
        Self { terms: gains.iter().map(term).collect(), integral: 0.0, inherited: None }
    }
}

impl Controller for JointLaw {
    fn hear(&mut self, link: &str, seen: &Measurement, output: Probability) {
        let Some(term) = self.terms.iter_mut().find(|term| term.name == link) else { return };
        term.error_packets = seen.error_packets();
        term.excess_pps = seen.admitted_pps - seen.capacity_pps;
        // Otherwise a link that is no longer congested would pull the others off their targets.
        let limit = if term.error_packets < 0.0 { Probability::ZERO } else { Probability::ONE };
        term.is_integrated = output != limit;
        if self.inherited.is_some() {
            term.outputs.iter_mut().for_each(|past| *past = output.get());
        } else if term.outputs.pop_back().is_some() {
            term.outputs.push_front(output.get());
        }
    }

    fn sample(&mut self, _seen: &Measurement, elapsed: Duration) -> Probability {
        let quick: f64 = self.terms.iter().map(Term::value).sum();
        if let Some(inherited) = self.inherited.take() {
            self.integral = inherited.get() - quick;
        }
        let output = Probability::clamped(self.integral + quick);
        for term in &mut self.terms {
            if std::mem::take(&mut term.is_integrated) {
                self.integral += term.gains.integral * term.error_packets * elapsed.as_secs_f64();
            }
        }
        output
    }

    fn forget(&mut self, share: f64) {
        self.integral *= share;
    }

    fn resume(&mut self, _seen: &Measurement, probability: Probability) -> Probability {
        self.inherited = Some(probability);
        probability
    }
}

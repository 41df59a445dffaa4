//! Packets out of their order.

use serde::{Deserialize, Deserializer, Serialize};

use super::stage::{Impairment, Transit};
use crate::config::Treatment;
use crate::units::{Share, Span, UnitError, text_or_map};
use crate::{DropReason, Probability, Rng};

/// A link's or a rule's `reorder`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Reorder {
    /// Whether jitter may change the order.
    ByJitter(bool),
    /// Some packets are held back.
    Share(HoldBack),
}

/// Holds some packets back, so that those behind them pass.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct HoldBack {
    /// The share of the packets that is held back.
    pub share: Share,
    /// For how long.
    pub by: Span,
}

impl<'de> Deserialize<'de> for Reorder {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        const EXPECTED: &str = "true or false, or a map such as { share: 5%, by: 10ms }";
        let from_text = |text: &str| match text.trim().to_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(Self::ByJitter(true)),
            "false" | "no" | "off" => Ok(Self::ByJitter(false)),
            _ => Err(UnitError::new(text, format!("is not {EXPECTED}"))),
        };
        text_or_map(source, EXPECTED, from_text, Self::Share)
    }
}

pub(super) struct HoldingBack {
    /// By class: the probability, and the time in nanoseconds.
    classes: Vec<(Probability, u64)>,
    rng: Rng,
}

impl HoldingBack {
    pub fn new(classes: &[Treatment], rng: Rng) -> Option<Self> {
        let setting = |class: &Treatment| match class.hold_back() {
            Some(HoldBack { share, by }) => (Probability::clamped(share.get()), by.nanos()),
            None => (Probability::ZERO, 0),
        };
        let is_used = classes.iter().any(|class| class.hold_back().is_some());
        is_used.then(|| Self { classes: classes.iter().map(setting).collect(), rng })
    }
}

impl Impairment for HoldingBack {
    fn apply(&mut self, transit: &mut Transit) -> Result<(), DropReason> {
        let (probability, by_ns) = self.classes[transit.class];
        if probability.sample(&mut self.rng) {
            transit.fate.due = transit.fate.due.plus_nanos(by_ns);
        }
        Ok(())
    }

    fn reorders(&self) -> bool {
        true
    }
}

//! Loss on the wire, which has nothing to do with congestion.

use std::fmt;

use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::stage::{Impairment, Transit};
use crate::units::Share;
use crate::{DropReason, Probability, Rng};

/// How packets are lost. A lost packet has still taken its time on the wire.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Loss {
    /// Each packet independently, with this probability.
    Random(Share),
    /// In bursts.
    GilbertElliott(GilbertElliott),
}

/// Two states, each with its own loss. The state may change after every packet.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct GilbertElliott {
    /// The probability of going from the good state to the bad one.
    pub to_bad: Share,
    /// And of coming back.
    pub to_good: Share,
    /// The loss in the good state.
    #[serde(default)]
    pub in_good: Share,
    /// The loss in the bad state.
    #[serde(default = "everything")]
    pub in_bad: Share,
}

fn everything() -> Share {
    Share::clamped(1.0)
}

impl<'de> Deserialize<'de> for Loss {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        source.deserialize_any(LossVisitor)
    }
}

struct LossVisitor;

impl<'de> Visitor<'de> for LossVisitor {
    type Value = Loss;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a share such as 1%, or `to_bad` and `to_good`")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Loss, E> {
        text.parse().map(Loss::Random).map_err(E::custom)
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<Loss, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_map<M: MapAccess<'de>>(self, map: M) -> Result<Loss, M::Error> {
        GilbertElliott::deserialize(MapAccessDeserializer::new(map)).map(Loss::GilbertElliott)
    }
}

pub(super) struct LossProcess {
    /// The probabilities of a loss and of leaving: in the good state, then in the bad.
    states: [(Probability, Probability); 2],
    is_bad: bool,
    rng: Rng,
}

impl LossProcess {
    pub fn new(loss: &Loss, rng: Rng) -> Self {
        let shares = match loss {
            Loss::Random(share) => [(*share, Share::default()); 2],
            Loss::GilbertElliott(model) => [(model.in_good, model.to_bad), (model.in_bad, model.to_good)],
        };
        let states =
            shares.map(|(loss, leave)| (Probability::clamped(loss.get()), Probability::clamped(leave.get())));
        Self { states, is_bad: false, rng }
    }
}

impl Impairment for LossProcess {
    fn apply(&mut self, _transit: &mut Transit) -> Result<(), DropReason> {
        let (loss, leave) = self.states[usize::from(self.is_bad)];
        self.is_bad ^= leave.sample(&mut self.rng);
        if loss.sample(&mut self.rng) { Err(DropReason::Loss) } else { Ok(()) }
    }
}

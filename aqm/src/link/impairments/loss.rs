//! Loss on the wire, which has nothing to do with congestion.

use serde::{Deserialize, Deserializer, Serialize};

use super::stage::{Impairment, Transit};
use crate::config::Treatment;
use crate::link::Timeline;
use crate::units::{Share, text_or_map};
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
        let expected = "a share such as 1%, or `to_bad` and `to_good`";
        text_or_map(source, expected, |text| text.parse().map(Self::Random), Self::GilbertElliott)
    }
}

/// The probabilities of a loss and of leaving: in the good state, then in the bad.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct LossStates([(Probability, Probability); 2]);

impl From<&Loss> for LossStates {
    fn from(loss: &Loss) -> Self {
        let shares = match loss {
            Loss::Random(share) => [(*share, Share::default()); 2],
            Loss::GilbertElliott(model) => [(model.in_good, model.to_bad), (model.in_bad, model.to_good)],
        };
        Self(
            shares.map(|(loss, leave)| (Probability::clamped(loss.get()), Probability::clamped(leave.get()))),
        )
    }
}

struct Chain {
    states: Timeline<LossStates>,
    is_bad: bool,
}

pub(super) struct LossProcess {
    /// By class. Those without a chain of their own share the last, and so its bursts.
    chains: Vec<Option<Chain>>,
    rng: Rng,
}

impl LossProcess {
    pub fn new(classes: &[Treatment], rng: Rng) -> Option<Self> {
        let chain = |class: &Treatment| class.own_loss.clone().map(|states| Chain { states, is_bad: false });
        let chains = Vec::from_iter(classes.iter().map(chain));
        chains.iter().any(Option::is_some).then_some(Self { chains, rng })
    }
}

impl Impairment for LossProcess {
    fn apply(&mut self, transit: &mut Transit) -> Result<(), DropReason> {
        let position =
            if self.chains[transit.class].is_some() { transit.class } else { self.chains.len() - 1 };
        let Some(chain) = &mut self.chains[position] else { return Ok(()) };
        // Were ARP lost by a schedule that has yet to begin, no packet might ever come to begin it.
        let Some(elapsed_ns) = transit.elapsed_ns.or((chain.states.changes().len() == 1).then_some(0)) else {
            return Ok(());
        };
        let (loss, leave) = chain.states.at(elapsed_ns).0[usize::from(chain.is_bad)];
        chain.is_bad ^= leave.sample(&mut self.rng);
        if loss.sample(&mut self.rng) { Err(DropReason::Loss) } else { Ok(()) }
    }
}

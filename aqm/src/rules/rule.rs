//! A rule that may give any impairment.

use serde::{Deserialize, Serialize};

use super::{DelayRule, PortRange, Prefix, Protocol};
use crate::config::Step;
use crate::link::{Jitter, Reorder};
use crate::units::{Share, Span};
use crate::{Loss, Trace};

/// The impairments of packets that meet every condition given. What it leaves out is as on the link.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Rule {
    /// Either address.
    pub address: Option<Prefix>,
    /// The source address.
    pub source: Option<Prefix>,
    /// The destination address.
    pub destination: Option<Prefix>,
    /// The transport protocol.
    pub protocol: Option<Protocol>,
    /// Either port.
    pub port: Option<PortRange>,
    /// The source port.
    pub source_port: Option<PortRange>,
    /// The destination port.
    pub destination_port: Option<PortRange>,
    /// In a scenario: the name of a group of flows.
    pub group: Option<String>,
    /// Their propagation delay.
    pub delay: Option<Span>,
    /// How their delay varies.
    pub jitter: Option<Jitter>,
    /// How their order changes.
    pub reorder: Option<Reorder>,
    /// Their loss.
    pub loss: Option<Loss>,
    /// The share of them that arrives twice.
    pub duplicate: Option<Share>,
    /// The share of them that has a bit flipped.
    pub corrupt: Option<Share>,
    /// Changes to their delay and loss.
    pub schedule: Option<Vec<Step>>,
    /// The period after which those start again.
    pub repeat: Option<Span>,
    /// A table of their delay and loss.
    pub trace: Option<Trace>,
    /// Takes the place of the conditions, once an engine has found the addresses of `group`. Any one must hold.
    #[serde(skip)]
    pub resolved: Option<Vec<DelayRule>>,
}

impl Rule {
    /// The conditions as written, in a rule without a delay.
    pub fn conditions(&self) -> DelayRule {
        let Self { address, source, destination, protocol, port, source_port, destination_port, .. } = *self;
        let delay = Span::default();
        DelayRule { address, source, destination, protocol, port, source_port, destination_port, delay }
    }

    /// The sets of conditions by which a packet can match.
    pub(crate) fn alternatives(&self) -> Vec<DelayRule> {
        match &self.resolved {
            Some(alternatives) => alternatives.clone(),
            None if self.group.is_some() => Vec::new(),
            None => vec![self.conditions()],
        }
    }
}

impl From<&DelayRule> for Rule {
    fn from(rule: &DelayRule) -> Self {
        let DelayRule { address, source, destination, protocol, port, source_port, destination_port, delay } =
            *rule;
        let conditions =
            Self { address, source, destination, protocol, port, source_port, ..Self::default() };
        Self { destination_port, delay: Some(delay), ..conditions }
    }
}

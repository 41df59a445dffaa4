//! One link of a network, as the fluid model sees it.

use std::collections::BTreeMap;

use crate::LinkConfig;
use crate::algorithm::AqmConfig;
use crate::algorithm::state_feedback::LinkGains;
use crate::design::{Analysis, Feedback, Network};

#[derive(Clone)]
pub(super) enum NodeLaw {
    /// It hears only of its own queue.
    Own(Box<Analysis>),
    Joint {
        gains: BTreeMap<String, LinkGains>,
        period_s: f64,
        target_packets: f64,
    },
    /// The model of TCP cannot judge it.
    Opaque,
}

#[derive(Clone)]
pub(super) struct Node {
    pub name: String,
    pub config: LinkConfig,
    /// At its highest rate.
    pub capacity_pps: f64,
    pub law: NodeLaw,
}

impl Node {
    /// `None` without a rate, or if the settings are wrong.
    pub fn new(name: &str, config: &LinkConfig) -> Option<Self> {
        let (aqm, context) = config.at_peak_rate()?;
        let law = match aqm {
            AqmConfig::StateFeedback(law) if law.gains.is_some() => NodeLaw::Joint {
                period_s: law.period?.seconds(),
                target_packets: context.packets(law.target?),
                gains: law.gains?,
            },
            AqmConfig::Price(_) => NodeLaw::Opaque,
            _ => Analysis::of_link(config).map_or(NodeLaw::Opaque, |own| NodeLaw::Own(Box::new(own))),
        };
        Some(Self { name: name.to_owned(), config: config.clone(), capacity_pps: context.capacity_pps, law })
    }

    pub fn own(&self) -> Option<&Analysis> {
        if let NodeLaw::Own(analysis) = &self.law { Some(analysis) } else { None }
    }

    /// The share of the link at which its virtual queue drains, if it keeps one.
    pub fn utilisation(&self) -> Option<f64> {
        self.own()?.feedback.utilisation()
    }

    /// The rate that it holds the senders to.
    pub fn aim_pps(&self) -> f64 {
        self.utilisation().unwrap_or(1.0) * self.capacity_pps
    }

    /// The real queue that goes with a probability.
    pub fn queue_packets(&self, probability: f64) -> f64 {
        match &self.law {
            NodeLaw::Own(analysis) => match analysis.feedback {
                Feedback::Red(params) => params.equilibrium(probability).0,
                _ => analysis.queue_packets,
            },
            NodeLaw::Joint { target_packets, .. } => *target_packets,
            NodeLaw::Opaque => 0.0,
        }
    }

    /// Its own analysis, for as many flows as would need this probability from it alone.
    pub fn own_at(&self, probability: f64) -> Option<Analysis> {
        let own = self.own()?;
        let queue_packets = self.queue_packets(probability);
        let rtt_s = own.propagation_s() + queue_packets / self.capacity_pps;
        let window_packets = (own.model.reno_constant() / probability).sqrt();
        let network = Network::new(self.aim_pps() * rtt_s / window_packets, rtt_s, self.capacity_pps);
        Some(Analysis { network, queue_packets, ..own.clone() })
    }

    pub fn listens_to(&self, other: &Self) -> bool {
        matches!(&self.law, NodeLaw::Joint { gains, .. } if gains.contains_key(&other.name))
    }

    pub fn kind(&self) -> &'static str {
        self.config.aqm.as_ref().map_or("taildrop", AqmConfig::kind)
    }
}

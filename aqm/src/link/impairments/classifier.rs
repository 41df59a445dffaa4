//! Sorts packets by rule.

use std::collections::VecDeque;

use crate::Packet;
use crate::rules::{DelayRule, FlowKey, Rule, RuleTable};

/// So many fragmented datagrams may be on their way through at once.
const MOST_DATAGRAMS: usize = 256;

/// A datagram whose first fragment has passed.
struct Datagram {
    /// Without ports, as each of its fragments shows it.
    flow: FlowKey,
    identification: u32,
    ports: [u16; 2],
}

pub(super) struct Classifier {
    conditions: Vec<DelayRule>,
    table: RuleTable,
    /// The class for each set of conditions.
    classes: Vec<usize>,
    unmatched: usize,
    /// The latest first.
    datagrams: VecDeque<Datagram>,
}

impl Classifier {
    pub fn new(rules: &[Rule]) -> Self {
        let numbered =
            |(rule, class): (&Rule, usize)| rule.alternatives().into_iter().map(move |one| (one, class));
        let (conditions, classes): (Vec<_>, _) = rules.iter().zip(0..).flat_map(numbered).unzip();
        Self {
            table: RuleTable::new(&conditions),
            conditions,
            classes,
            unmatched: rules.len(),
            datagrams: VecDeque::with_capacity(if rules.is_empty() { 0 } else { MOST_DATAGRAMS }),
        }
    }

    /// The position of the packet's rule or, without one, the number of rules.
    pub fn class_of(&mut self, packet: &dyn Packet) -> usize {
        if self.conditions.is_empty() {
            return self.unmatched;
        }
        let Some(mut flow) = packet.flow() else { return self.unmatched };
        flow.ports = flow.ports.or_else(|| self.ports_of_fragment(flow, packet));
        self.table.first_match(&flow).map_or(self.unmatched, |position| self.classes[position])
    }

    fn ports_of_fragment(&mut self, flow: FlowKey, packet: &dyn Packet) -> Option<[u16; 2]> {
        let fragment = packet.ip_fragment()?;
        let identification = fragment.identification;
        if let Some(ports) = fragment.ports {
            self.datagrams.truncate(MOST_DATAGRAMS - 1);
            self.datagrams.push_front(Datagram { flow, identification, ports });
        }
        let is_own =
            |datagram: &&Datagram| datagram.identification == identification && datagram.flow == flow;
        self.datagrams.iter().find(is_own).map(|datagram| datagram.ports)
    }

    /// Takes over the datagrams under way, and says whether the classes are the same.
    pub fn follow(&mut self, earlier: &mut Self) -> bool {
        if !self.conditions.is_empty() {
            self.datagrams.append(&mut earlier.datagrams);
        }
        (&self.conditions, &self.classes, self.unmatched)
            == (&earlier.conditions, &earlier.classes, earlier.unmatched)
    }
}

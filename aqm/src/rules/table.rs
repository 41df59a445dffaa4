//! Finds a packet's rule.

use super::{DelayRule, FlowKey};

/// Finds the first rule that matches. Rules for single ports are indexed, so one per flow is cheap.
pub(crate) struct RuleTable {
    rules: Vec<DelayRule>,
    /// Ports with the positions of their rules, sorted.
    by_port: Vec<(u16, usize)>,
    others: Vec<usize>,
}

impl RuleTable {
    pub fn new(rules: &[DelayRule]) -> Self {
        let positions = || rules.iter().map(DelayRule::single_port).zip(0..);
        let mut by_port: Vec<_> =
            positions().filter_map(|(port, position)| Some((port?, position))).collect();
        by_port.sort_unstable();
        let others = positions().filter_map(|(port, position)| port.is_none().then_some(position)).collect();
        Self { rules: rules.to_vec(), by_port, others }
    }

    pub fn first_match(&self, flow: &FlowKey) -> Option<usize> {
        let for_port = |port: u16| {
            let entries = &self.by_port[self.by_port.partition_point(|entry| entry.0 < port)..];
            entries.iter().take_while(move |entry| entry.0 == port).map(|entry| entry.1)
        };
        let matches = |&position: &usize| self.rules[position].matches(flow);
        let indexed = flow.ports.into_iter().flatten().filter_map(|port| for_port(port).find(matches)).min();
        let earlier =
            self.others.iter().copied().take_while(|&position| indexed.is_none_or(|best| position < best));
        { earlier }.find(matches).or(indexed)
    }
}

//! FQ-CoDel: RFC 8290.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::codel::{Rule, State};
use super::flow_hash::FlowHash;
use super::{Algorithm, Context, Law, Modelled};
use crate::queue::{Action, Backlog, Decision, Discipline, Hooks};
use crate::units::{Share, Size, Span};
use crate::{Instant, Packet, Probability, Rng, SettingError};

/// FQ-CoDel's settings. The RFC's `limit` is the link's `buffer`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The standing delay that is tolerated in each queue.
    pub target: Option<Span>,
    /// How long the delay may stay above that: about the longest round trip.
    pub interval: Option<Span>,
    /// What a queue may send in one turn.
    pub quantum: Option<Size>,
    /// How many queues there are.
    pub flows: Option<u32>,
    /// A delay beyond which every ECN-capable packet is marked.
    pub ce_threshold: Option<Span>,
    /// Whether to mark ECN-capable packets instead of dropping them.
    pub ecn: Option<bool>,
    /// The share of packets signalled above which even ECN-capable ones are dropped.
    pub drop_above: Option<Share>,
}

impl Algorithm for Config {
    type Discipline = FqCoDel;

    fn build(&mut self, link: &Context) -> Result<Law<FqCoDel>, SettingError> {
        let rule = Rule::new(&mut self.target, &mut self.interval, link)?;
        let quantum_bytes = self.quantum.get_or_insert(Size::from_bytes(link.packet_bytes as u64)).bytes();
        SettingError::unless((40..=1 << 20).contains(&quantum_bytes), "quantum", "must be from 40B to 1MB")?;
        SettingError::unless(
            self.ce_threshold.is_none() || self.ecn != Some(false),
            "ce_threshold",
            "needs ECN",
        )?;
        let flows = *self.flows.get_or_insert(1024) as usize;
        SettingError::unless((1..=65_536).contains(&flows), "flows", "must be from 1 to 65536")?;
        Ok(Law::new(FqCoDel {
            rule,
            quantum_bytes: quantum_bytes as i64,
            ce_threshold_ns: self.ce_threshold.map_or(u64::MAX, Span::nanos),
            hash: FlowHash::default(),
            flows: vec![Flow::default(); flows],
            new: VecDeque::with_capacity(flows),
            old: VecDeque::with_capacity(flows),
        }))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        None
    }
}

#[derive(Clone, Copy, Default)]
struct Flow {
    codel: State,
    credit_bytes: i64,
    is_listed: bool,
}

pub(crate) struct FqCoDel {
    rule: Rule,
    quantum_bytes: i64,
    ce_threshold_ns: u64,
    hash: FlowHash,
    flows: Vec<Flow>,
    new: VecDeque<usize>,
    old: VecDeque<usize>,
}

impl Discipline for FqCoDel {
    fn queue_count(&self) -> usize {
        self.flows.len()
    }

    #[inline(always)]
    fn classify(&self, packet: &dyn Packet) -> usize {
        // A multiplication takes the place of a remainder.
        (((self.hash.of(packet) >> 32) * self.flows.len() as u64) >> 32) as usize
    }

    /// Section 4.2.
    #[inline(always)]
    fn next_queue(&mut self, queues: &[Backlog]) -> usize {
        loop {
            let is_new = !self.new.is_empty();
            let list = if is_new { &mut self.new } else { &mut self.old };
            // With both lists empty, so is every queue.
            let Some(&queue) = list.front() else { return 0 };
            let flow = &mut self.flows[queue];
            if flow.credit_bytes <= 0 {
                flow.credit_bytes += self.quantum_bytes;
            } else if queues[queue].packets() > 0 {
                return queue;
            } else {
                flow.codel.note_empty();
                // A new queue goes by way of the old list, or a flow could stay new and starve the rest.
                flow.is_listed = is_new;
            }
            list.pop_front();
            if flow.is_listed {
                self.old.push_back(queue);
            }
        }
    }

    #[inline(always)]
    fn on_departure(&mut self, head: &mut Decision, _queues: &[Backlog]) {
        let flow = &mut self.flows[head.queue];
        self.rule.judge(&mut flow.codel, head);
        if head.action != Action::Drop {
            flow.credit_bytes -= i64::from(head.wire_bytes);
        }
        if head.waited_ns > self.ce_threshold_ns {
            head.mark();
        }
    }

    fn probability(&self, now: Instant) -> Probability {
        self.rule.recent.share(now)
    }
}

impl Hooks for FqCoDel {
    fn draw_key(&mut self, rng: &mut Rng) {
        self.hash = FlowHash(rng.next_key());
    }

    fn inherit(&mut self, earlier: &Self) {
        self.hash = earlier.hash;
        self.rule.recent = earlier.rule.recent;
        if self.flows.len() == earlier.flows.len() {
            self.flows.iter_mut().zip(&earlier.flows).for_each(|(flow, earlier)| flow.codel = earlier.codel);
        }
    }

    /// Section 4.1.
    #[inline(always)]
    fn on_queued(&mut self, queue: usize, _wire_bytes: u32) {
        let flow = &mut self.flows[queue];
        if !std::mem::replace(&mut flow.is_listed, true) {
            flow.credit_bytes = self.quantum_bytes;
            self.new.push_back(queue);
        }
    }

    fn queue_to_shed(&self, queues: &[Backlog]) -> Option<usize> {
        self.new.iter().chain(&self.old).copied().max_by_key(|&queue| queues[queue].bytes())
    }
}

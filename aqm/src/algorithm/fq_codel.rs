//! FQ-CoDel: RFC 8290.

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
        Ok(Law::unguarded(FqCoDel {
            rule,
            quantum_bytes: quantum_bytes as i64,
            ce_threshold_ns: self.ce_threshold.map_or(u64::MAX, Span::nanos),
            hash: FlowHash::default(),
            flows: vec![Flow::default(); flows],
            new: List::EMPTY,
            old: List::EMPTY,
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
    /// The one after it in its list.
    next: usize,
}

/// Queues that await their turn, linked through [`Flow::next`].
#[derive(Clone, Copy)]
struct List {
    head: usize,
    tail: usize,
}

impl List {
    /// Beyond any table of flows.
    const END: usize = usize::MAX;
    const EMPTY: Self = Self { head: Self::END, tail: Self::END };

    #[inline(always)]
    fn push_back(&mut self, queue: usize, flows: &mut [Flow]) {
        flows[queue].next = Self::END;
        if self.head == Self::END {
            self.head = queue;
        } else {
            flows[self.tail].next = queue;
        }
        self.tail = queue;
    }

    fn iter(self, flows: &[Flow]) -> impl Iterator<Item = usize> {
        let listed = |queue: usize| (queue != Self::END).then_some(queue);
        std::iter::successors(listed(self.head), move |&queue| listed(flows[queue].next))
    }
}

pub(crate) struct FqCoDel {
    rule: Rule,
    quantum_bytes: i64,
    ce_threshold_ns: u64,
    hash: FlowHash,
    flows: Vec<Flow>,
    new: List,
    old: List,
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
    fn next_queue(&mut self, _now: Instant, queues: &[Backlog]) -> usize {
        loop {
            let is_new = self.new.head != List::END;
            let queue = if is_new { self.new.head } else { self.old.head };
            // With both lists empty, so is every queue.
            let Some(flow) = self.flows.get_mut(queue) else { return 0 };
            if flow.credit_bytes <= 0 {
                flow.credit_bytes += self.quantum_bytes;
            } else if queues[queue].packets() > 0 {
                return queue;
            } else {
                flow.codel.note_empty();
                // A new queue goes by way of the old list, or a flow could stay new and starve the rest.
                flow.is_listed = is_new;
            }
            if is_new {
                self.new.head = flow.next;
            } else {
                self.old.head = flow.next;
            }
            if flow.is_listed {
                self.old.push_back(queue, &mut self.flows);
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
        if !flow.is_listed {
            flow.is_listed = true;
            flow.credit_bytes = self.quantum_bytes;
            self.new.push_back(queue, &mut self.flows);
        }
    }

    fn queue_to_shed(&self, queues: &[Backlog]) -> Option<usize> {
        self.new
            .iter(&self.flows)
            .chain(self.old.iter(&self.flows))
            .max_by_key(|&queue| queues[queue].bytes())
    }
}

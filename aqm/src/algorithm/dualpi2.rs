//! DualPI2: RFC 9332, appendix A, with its overload protection (A.2).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::context::{gain, time};
use super::{Algorithm, Context, Law, Modelled};
use crate::queue::{Action, Backlog, Decision, Discipline, Handover, Hooks};
use crate::units::{Share, Span};
use crate::{Ecn, Instant, Packet, Probability, QueueClass, SettingError};

const CLASSIC: usize = QueueClass::Classic as usize;
const L4S: usize = QueueClass::L4s as usize;
const L4S_DROPS: usize = 2;

/// DualPI2's settings. The RFC's `limit` is the link's `buffer`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The classic queue's delay to hold.
    pub target: Option<Span>,
    /// The longest round trip, from which `t_update`, `alpha` and `beta` follow.
    pub rtt_max: Option<Span>,
    /// Time between updates.
    #[serde(alias = "tupdate", alias = "period")]
    pub t_update: Option<Span>,
    /// Each update's step for a second of error.
    pub alpha: Option<f64>,
    /// Its step for a second of change.
    pub beta: Option<f64>,
    /// The coupling factor.
    pub k: Option<f64>,
    /// The L4S queue's delay at which its own marking starts.
    pub min_th: Option<Span>,
    /// The further delay over which that rises to 1. Zero makes a step.
    pub range: Option<Span>,
    /// That marking needs more than so many packets left in the L4S queue.
    pub th_len: Option<u32>,
    /// The classic queue's share of the link while both have packets.
    pub classic_weight: Option<Share>,
    /// Whether ECT(0) counts as L4S too, for Linux's DCTCP.
    pub any_ect: Option<bool>,
    /// Whether to mark ECN-capable packets. Without that, there is only the classic queue.
    pub ecn: Option<bool>,
    /// The classic probability from which even ECN-capable packets are dropped; at most 1/k².
    pub drop_above: Option<Share>,
}

impl Algorithm for Config {
    type Discipline = DualPi2;

    fn build(&mut self, _link: &Context) -> Result<Law<DualPi2>, SettingError> {
        // Figure 2.
        let target_s = time("target", &mut self.target, 0.015, 1e-6)?.seconds();
        let rtt_max_s = time("rtt_max", &mut self.rtt_max, 0.1, 1e-4)?.seconds();
        let period = time("t_update", &mut self.t_update, target_s.min(rtt_max_s / 3.0).max(1e-4), 1e-4)?;
        let k = *self.k.get_or_insert(2.0);
        SettingError::unless((0.01..=100.0).contains(&k), "k", "must be from 0.01 to 100")?;
        let classic_weight = self.classic_weight.get_or_insert(Share::clamped(0.0625)).get();
        SettingError::unless(
            0.0 < classic_weight && classic_weight < 1.0,
            "classic_weight",
            "must be between 0 and 1",
        )?;
        SettingError::unless(self.any_ect != Some(true) || self.ecn != Some(false), "any_ect", "needs ECN")?;
        if let Some(share) = &mut self.drop_above {
            *share = Share::clamped(share.get().min(k.powi(-2)));
        }
        let rounded = |gain: f64| (gain * 1e12).round() / 1e12;
        Ok(Law::new(DualPi2 {
            target_s,
            period: period.duration(),
            alpha: gain("alpha", &mut self.alpha, rounded(0.1 * period.seconds() / rtt_max_s.powi(2)))?,
            beta: gain("beta", &mut self.beta, rounded(0.3 / rtt_max_s))?,
            k,
            overload: k.powi(-2).min(self.drop_above.map_or(1.0, Share::get)),
            min_th_ns: time("min_th", &mut self.min_th, 800e-6, 0.0)?.nanos(),
            range_ns: time("range", &mut self.range, 400e-6, 0.0)?.nanos(),
            th_len: *self.th_len.get_or_insert(1) as usize,
            classic_weight,
            any_ect: *self.any_ect.get_or_insert(false),
            ecn: self.ecn != Some(false),
            ..DualPi2::default()
        }))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        None
    }
}

#[derive(Default)]
pub(crate) struct DualPi2 {
    target_s: f64,
    period: Duration,
    alpha: f64,
    beta: f64,
    k: f64,
    /// p_Cmax.
    overload: f64,
    min_th_ns: u64,
    range_ns: u64,
    th_len: usize,
    classic_weight: f64,
    any_ect: bool,
    ecn: bool,
    /// p′.
    base: f64,
    previous_delay_s: f64,
    /// What each queue owes in signals, and the L4S queue in drops.
    owed: [f64; 3],
    /// What the classic queue is owed in service.
    classic_credit_bytes: f64,
}

impl DualPi2 {
    /// Figure 4's `recur`: true at even intervals, with this likelihood.
    #[inline]
    fn recur(&mut self, queue: usize, likelihood: f64) -> bool {
        self.owed[queue] += likelihood.min(1.0);
        let is_due = self.owed[queue] > 1.0;
        self.owed[queue] -= f64::from(u8::from(is_due));
        is_due
    }

    /// Figure 5.
    #[inline]
    fn ramp(&self, waited_ns: u64) -> f64 {
        if waited_ns >= self.min_th_ns + self.range_ns {
            return 1.0;
        }
        waited_ns.saturating_sub(self.min_th_ns) as f64 / self.range_ns.max(1) as f64
    }
}

/// Figure 8: either queue's delay drives the base law, so that it also meets a flood in the L4S queue.
fn longer_delay_s(now: Instant, queues: &[Backlog]) -> f64 {
    queues[CLASSIC].delay_s(now).max(queues[L4S].delay_s(now))
}

impl Discipline for DualPi2 {
    fn queue_count(&self) -> usize {
        2
    }

    fn period(&self) -> Option<Duration> {
        Some(self.period)
    }

    fn update(&mut self, now: Instant, queues: &[Backlog], _bytes_per_s: f64) {
        let delay_s = longer_delay_s(now, queues);
        let step = self.alpha * (delay_s - self.target_s) + self.beta * (delay_s - self.previous_delay_s);
        self.base = (self.base + step).clamp(0.0, 1.0);
        self.previous_delay_s = delay_s;
    }

    #[inline(always)]
    fn classify(&self, packet: &dyn Packet) -> usize {
        match packet.ecn() {
            Ecn::Ect1 | Ecn::Marked if self.ecn => L4S,
            Ecn::Ect0 if self.ecn && self.any_ect => L4S,
            _ => CLASSIC,
        }
    }

    /// Weighted round robin, by bytes.
    #[inline(always)]
    fn next_queue(&mut self, _now: Instant, queues: &[Backlog]) -> usize {
        let is_classic_due = queues[CLASSIC].packets() > 0 && self.classic_credit_bytes > 0.0;
        if queues[L4S].packets() == 0 || is_classic_due { CLASSIC } else { L4S }
    }

    /// Figure 7.
    #[inline(always)]
    fn on_departure(&mut self, head: &mut Decision, queues: &[Backlog]) {
        let (classic, coupled) = (self.base * self.base, self.k * self.base);
        let (is_overloaded, queue) = (classic >= self.overload && classic > 0.0, head.queue);
        let native = if queues[L4S].packets() > self.th_len { self.ramp(head.waited_ns) } else { 0.0 };
        let likelihood = if queue == L4S { native.max(coupled) } else { classic };
        head.packet.note_probability(Probability::clamped(likelihood));
        if is_overloaded && self.recur(if queue == L4S { L4S_DROPS } else { CLASSIC }, classic) {
            return head.discard();
        }
        match queue {
            CLASSIC if !is_overloaded && self.recur(queue, classic) => {
                head.signal(Probability::clamped(classic));
            }
            L4S if self.recur(queue, likelihood) => head.mark(),
            _ => {}
        }
        // Only a packet that kept the other queue waiting counts.
        if head.action != Action::Drop && queues[1 - queue].packets() > 0 {
            let share = if queue == L4S { self.classic_weight } else { self.classic_weight - 1.0 };
            self.classic_credit_bytes += share * f64::from(head.wire_bytes);
        }
    }

    fn forget(&mut self, share: f64) {
        self.base *= share.sqrt();
    }

    fn probability(&self, _now: Instant) -> Probability {
        Probability::clamped(self.base * self.base)
    }
}

impl Hooks for DualPi2 {
    #[inline(always)]
    fn class_of(&self, queue: usize) -> Option<QueueClass> {
        Some(if queue == L4S { QueueClass::L4s } else { QueueClass::Classic })
    }

    fn resume(&mut self, handover: &Handover) {
        self.base = handover.probability.get().sqrt();
        self.previous_delay_s = longer_delay_s(handover.now, handover.queues);
    }
}

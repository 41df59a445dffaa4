//! The adaptive virtual queue: Kunniyur and Srikant (2001).

use serde::{Deserialize, Serialize};

use super::context::gain;
use super::{Algorithm, Aqm, Arrival, Context, Law, Modelled, OnArrival, Verdict};
use crate::units::Share;
use crate::{DropReason, Instant, Probability, Rng, SettingError};

/// As in ns-2.
const FIRST_SHARE: f64 = 0.8;

/// AVQ's settings.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// γ, the share of the link's rate to fill.
    #[serde(alias = "utilization")]
    pub utilisation: Option<Share>,
    /// α, how fast the virtual capacity adapts, per second.
    pub alpha: Option<f64>,
    /// Whether to mark ECN-capable packets instead of dropping them.
    pub ecn: Option<bool>,
    /// The probability above which even ECN-capable packets are dropped.
    pub drop_above: Option<Share>,
}

impl Algorithm for Config {
    type Discipline = OnArrival<Avq>;

    fn build(&mut self, link: &Context) -> Result<Law<OnArrival<Avq>>, SettingError> {
        let utilisation = self.utilisation.get_or_insert(Share::clamped(0.98)).get();
        SettingError::unless(utilisation > 0.0, "utilisation", "must be above zero")?;
        let alpha = gain("alpha", &mut self.alpha, 0.15)?;
        let avq = Avq {
            utilisation,
            alpha,
            limit_packets: link.buffer_packets,
            virtual_packets: 0.0,
            virtual_pps: FIRST_SHARE * link.capacity_pps,
            best_share: FIRST_SHARE,
            capacity_pps: link.capacity_pps,
            previous_arrival: Instant::ZERO,
            signal_share: 0.0,
        };
        Ok(Law::new(OnArrival::new(Box::new(avq))).aiming_at(utilisation))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        None
    }
}

pub(crate) struct Avq {
    utilisation: f64,
    alpha: f64,
    limit_packets: f64,
    virtual_packets: f64,
    virtual_pps: f64,
    /// The most of the link that the virtual capacity has been. Forgetting leads back to it, so a start is left alone.
    best_share: f64,
    /// At the latest arrival.
    capacity_pps: f64,
    previous_arrival: Instant,
    /// AVQ draws no random numbers. This is the share of packets signalled, over about a second.
    signal_share: f64,
}

impl Aqm for Avq {
    #[inline]
    fn on_arrival(&mut self, arrival: &Arrival, _rng: &mut Rng) -> Verdict {
        let elapsed_s = arrival.now.nanos_since(self.previous_arrival) as f64 * 1e-9;
        self.virtual_packets = self.virtual_queue_packets(arrival.now).unwrap_or_default();
        self.previous_arrival = arrival.now;
        self.capacity_pps = arrival.capacity_pps;
        let fits =
            self.virtual_packets == 0.0 || self.virtual_packets + arrival.size_packets <= self.limit_packets;
        self.virtual_packets += if fits { arrival.size_packets } else { 0.0 };
        let shortfall_packets = self.utilisation * arrival.capacity_pps * elapsed_s - arrival.size_packets;
        self.virtual_pps =
            (self.virtual_pps + self.alpha * shortfall_packets).clamp(0.0, arrival.capacity_pps);
        self.best_share = self.best_share.max(self.virtual_pps / arrival.capacity_pps);
        let weight = elapsed_s.max(arrival.capacity_pps.recip()).min(1.0);
        self.signal_share += weight * (f64::from(u8::from(!fits)) - self.signal_share);
        if fits { Verdict::Pass } else { Verdict::Congested }
    }

    fn on_drop(&mut self, arrival: &Arrival, reason: DropReason) {
        // Were its own drops to count as load, a flood would take the virtual capacity to zero.
        if reason == DropReason::Aqm {
            self.virtual_pps += self.alpha * arrival.size_packets;
        }
    }

    fn forget(&mut self, share: f64) {
        let lost_pps = (self.best_share * self.capacity_pps - self.virtual_pps).max(0.0);
        self.virtual_pps += (1.0 - share) * lost_pps;
        self.signal_share *= share;
    }

    fn resume(&mut self, link: &Arrival, probability: Probability) {
        self.virtual_packets =
            if probability > Probability::ZERO { self.limit_packets - 1.0 } else { link.queue_packets };
        self.virtual_pps = (1.0 - probability.get()) * self.utilisation * link.capacity_pps;
        self.previous_arrival = link.now;
        self.signal_share = probability.get();
    }

    #[inline]
    fn probability(&self) -> Probability {
        Probability::clamped(self.signal_share)
    }

    fn virtual_queue_packets(&self, now: Instant) -> Option<f64> {
        Some(
            (self.virtual_packets - self.virtual_pps * now.nanos_since(self.previous_arrival) as f64 * 1e-9)
                .max(0.0),
        )
    }
}

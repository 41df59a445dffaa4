//! The link that an algorithm is being fitted to, and the defaults that algorithms share.

use std::time::Duration;

use super::controller::Sampling;
use crate::SettingError;
use crate::design::{Network, Plant};
use crate::units::{QueueLength, Span};

const DEFAULT_TARGET: Span = Span::from_millis(15);
/// A shorter queue runs empty between packets.
const SMALLEST_DEFAULT_TARGET_PACKETS: f64 = 5.0;
/// The fluid model fails below this window, so the design assumes no more flows than give it.
const SMALLEST_WINDOW_PACKETS: f64 = 2.0;

#[derive(Clone, Copy)]
pub(crate) struct Context {
    pub capacity_pps: f64,
    pub rate_changes: bool,
    pub packet_bytes: f64,
    pub buffer_packets: f64,
    pub flows: f64,
    /// Propagation only.
    pub base_rtt_s: f64,
    pub plant: Plant,
    /// Whether `base_rtt_s` already includes queueing.
    pub is_exact: bool,
}

impl Context {
    /// A link with all the buffer that it could want.
    pub fn for_design(network: Network, packet_bytes: f64, plant: Plant) -> Self {
        let Network { flows, rtt_s, capacity_pps } = network;
        let buffer_packets = f64::INFINITY;
        Self {
            capacity_pps,
            rate_changes: false,
            packet_bytes,
            buffer_packets,
            flows,
            base_rtt_s: rtt_s,
            plant,
            is_exact: true,
        }
    }

    pub fn packets(&self, length: QueueLength) -> f64 {
        length.packets(self.capacity_pps, self.packet_bytes)
    }

    /// The operating point when the queue stands at `queue_packets`.
    pub fn expected_network(&self, queue_packets: f64) -> Network {
        let queueing_s = if self.is_exact { 0.0 } else { queue_packets / self.capacity_pps };
        Network::new(self.flows, self.base_rtt_s + queueing_s, self.capacity_pps)
    }

    /// That point, with no more flows than the model can describe.
    pub fn network(&self, queue_packets: f64) -> Network {
        let network = self.expected_network(queue_packets);
        let most_flows = network.rtt_s * self.capacity_pps / SMALLEST_WINDOW_PACKETS;
        Network { flows: self.flows.min(most_flows), ..network }
    }

    /// 15 ms, but at least 5 packets and at most half the buffer, or half of a round trip that includes it.
    pub fn default_target(&self) -> QueueLength {
        let by_time = QueueLength::Time(DEFAULT_TARGET);
        let packets = self.packets(by_time);
        let most_packets =
            if self.is_exact { self.base_rtt_s * self.capacity_pps } else { self.buffer_packets };
        let limited = packets.max(SMALLEST_DEFAULT_TARGET_PACKETS).min(most_packets / 2.0);
        if limited == packets { by_time } else { QueueLength::Packets(limited) }
    }

    /// Fills in and checks a sampled law's target and period, and gives the point to design for.
    pub fn sampling(
        &self,
        target: &mut Option<QueueLength>,
        period: &mut Option<Span>,
    ) -> Result<(Sampling, Network), SettingError> {
        let target = *target.get_or_insert_with(|| self.default_target());
        let target_packets = self.packets(target);
        SettingError::unless(target_packets > 0.0, "target", "must be above zero")?;
        self.check_below_buffer("target", target)?;

        let fits = !self.is_exact || target_packets < self.base_rtt_s * self.capacity_pps;
        SettingError::unless(fits, "target", "must take less time than `rtt`, which here includes queueing")?;

        let network = self.network(target_packets);
        let default_period = whole_micros((network.rtt_s / 10.0).clamp(0.001, 0.01));
        let period = period.get_or_insert(default_period).duration();
        let allowed = Duration::from_micros(100)..=Duration::from_secs(10);
        SettingError::unless(allowed.contains(&period), "period", "must be from 100us to 10s")?;
        Ok((Sampling { target, period, is_price: false, is_joint: false }, network))
    }

    /// Checks a gain of a sampled law. Where the rate changes, one left out stays so, and follows it.
    pub fn gain(&self, key: &str, setting: &mut Option<f64>, designed: f64) -> Result<f64, SettingError> {
        if self.rate_changes {
            gain(key, &mut setting.clone(), designed)
        } else {
            gain(key, setting, designed)
        }
    }

    pub fn check_below_buffer(&self, key: &str, length: QueueLength) -> Result<(), SettingError> {
        let (packets, buffer) = (self.packets(length), self.buffer_packets);
        let rule = format!(
            "{length} is {packets:.1} packets, which must be below the buffer's {buffer:.1}; \
             lower it or raise `buffer`"
        );
        SettingError::unless(packets < buffer, key, rule)
    }
}

/// Fills in a filter's time constant: a tenth of the round trip.
pub(super) fn smoothing(setting: &mut Option<Span>, network: &Network) -> Duration {
    setting.get_or_insert(whole_micros(network.rtt_s / 10.0)).duration()
}

/// Fills in and checks a gain.
pub(super) fn gain(key: &str, setting: &mut Option<f64>, designed: f64) -> Result<f64, SettingError> {
    let gain = *setting.get_or_insert(designed);
    // The upper limit keeps every product in the laws finite.
    SettingError::unless((0.0..=1e12).contains(&gain), key, "must be a number from 0 to 1e12")?;
    Ok(gain)
}

/// Fills in and checks one of the RFCs' times.
pub(super) fn time(
    key: &str,
    setting: &mut Option<Span>,
    default_s: f64,
    least_s: f64,
) -> Result<Span, SettingError> {
    let time = *setting.get_or_insert(whole_micros(default_s));
    let least = whole_micros(least_s);
    SettingError::unless(
        least <= time && time.seconds() <= 3600.0,
        key,
        format!("must be from {least} to 1h"),
    )?;
    Ok(time)
}

fn whole_micros(seconds: f64) -> Span {
    Span::from_seconds((seconds * 1e6).round() / 1e6)
}

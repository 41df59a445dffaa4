//! The design rule that needs the analysis itself.

use super::{Analysis, Model};
use crate::algorithm::{AqmConfig, Context, red};
use crate::units::{QueueLength, Share};

const COMFORTABLE_SENSITIVITY: f64 = 2.0;

/// Fills in RED: a short average, the equilibrium in the middle of the ramp, and the ramp only as wide as
/// the loop needs.
pub(super) fn red(given: &red::Config, link: &Context) -> red::Config {
    let target_packets = link.packets(link.default_target());
    let below_max = given.max.map_or(f64::INFINITY, |max| link.packets(max) / 3.0);
    let min = given.min.unwrap_or(QueueLength::Packets((target_packets / 2.0).min(below_max).ceil()));
    let with_width = |width_packets: f64| {
        let network = link.expected_network(link.packets(min) + width_packets / 2.0);
        let mut config = given.clone();
        config.min = Some(min);
        config.max.get_or_insert(QueueLength::Packets((link.packets(min) + width_packets).ceil()));
        // More flows than expected must not meet the leap to certain drop.
        config.gentle = given.gentle.or(given.max_p.is_none().then_some(true));
        // RED signals at about twice its probability, which is half of `max_p` in the middle.
        config.max_p.get_or_insert(Share::clamped(network.reno_probability().min(0.5)));
        config.weight.get_or_insert(Share::clamped(10.0 / (network.rtt_s * network.capacity_pps)));
        config
    };
    let is_comfortable = |config: &red::Config| {
        let verdict = Analysis::built(AqmConfig::Red(config.clone()), *link, Model::Full)
            .map(|analysis| analysis.verdict());
        verdict
            .is_ok_and(|verdict| verdict.peak_sensitivity.is_some_and(|peak| peak <= COMFORTABLE_SENSITIVITY))
    };
    let widths = std::iter::successors(Some(target_packets), |width| Some(1.5 * width))
        .take(if given.max.is_some() { 0 } else { 24 });
    widths.map(with_width).find(is_comfortable).unwrap_or_else(|| with_width(target_packets))
}

//! The design rule that needs the analysis itself.

use super::{Analysis, Model};
use crate::algorithm::{AqmConfig, Context, red};
use crate::units::{QueueLength, Share};

const COMFORTABLE_SENSITIVITY: f64 = 2.0;

/// The ramp goes on to this many times the probability at equilibrium, which allows for four times the flows.
const RAMP_REACH: f64 = 16.0;

/// Fills in RED: a short average, and a ramp only as shallow as the loop needs.
pub(super) fn red(given: &red::Config, link: &Context) -> red::Config {
    let target_packets = link.packets(link.default_target());
    let below_max = given.max.map_or(f64::INFINITY, |max| link.packets(max) / 3.0);
    let min = given.min.unwrap_or(QueueLength::Packets((target_packets / 2.0).min(below_max).ceil()));
    let with_width = |width_packets: f64| {
        // The equilibrium lies `width_packets` above `min`. RED signals at twice its probability.
        let network = link.expected_network(link.packets(min) + width_packets);
        let needed = network.window_packets().powi(-2).min(0.25);
        let reach = if given.max.is_some() { 2.0 } else { RAMP_REACH.min(0.5 / needed) };
        let mut config = given.clone();
        config.min = Some(min);
        config.max.get_or_insert(QueueLength::Packets((link.packets(min) + reach * width_packets).ceil()));
        // More flows than expected must not meet the leap to certain drop.
        config.gentle = given.gentle.or(given.max_p.is_none().then_some(true));
        config.max_p.get_or_insert(Share::clamped(reach * needed));
        config.weight.get_or_insert(Share::clamped(10.0 / (network.rtt_s * network.capacity_pps)));
        config
    };
    let is_comfortable = |config: &red::Config| {
        let verdict = Analysis::built(AqmConfig::Red(config.clone()), *link, Model::Full)
            .ok()
            .filter(Analysis::is_stable)
            .map(|analysis| analysis.verdict());
        verdict.is_some_and(|verdict| {
            verdict.peak_sensitivity.is_some_and(|peak| peak <= COMFORTABLE_SENSITIVITY)
        })
    };
    let widths = std::iter::successors(Some(target_packets / 2.0), |width| Some(1.5 * width))
        .take(if given.max.is_some() { 0 } else { 24 });
    widths.map(with_width).find(is_comfortable).unwrap_or_else(|| with_width(target_packets / 2.0))
}

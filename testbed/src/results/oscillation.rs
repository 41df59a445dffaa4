//! Whether a queue swung, to set beside what the fluid model predicted.

use std::collections::BTreeMap;

use narrows_aqm::design::{Analysis, Verdict};
use narrows_formats::Sample;
use serde::{Deserialize, Serialize};

use crate::scenario::Scenario;

/// Only the end of a long run is looked at.
const MOST_SAMPLES: usize = 4000;
/// Noise through a loop with a damping ratio of 0.1 repeats itself by 0.53; a lasting swing, by nearly 1.
const SUSTAINED: f64 = 0.6;
/// A pattern smaller than this many packets is the packets' own.
const LEAST_DEVIATION_PACKETS: f64 = 2.0;

/// One link's loop: what was predicted for it, with any links that share its flows, and what its queue did.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Stability {
    /// The fluid model's verdict.
    pub predicted: Verdict,
    /// Where that model does not apply.
    pub caveats: Vec<String>,
    /// How closely the controlled queue repeated itself one cycle later, from 0 to 1.
    pub periodicity: f64,
    /// Whether that amounts to a sustained oscillation.
    pub oscillated: bool,
}

impl Stability {
    /// By name, for each link whose law has an analysis.
    pub(super) fn of_links(scenario: &Scenario, samples: &[Sample]) -> BTreeMap<String, Self> {
        let mut all = predictions(scenario);
        for (name, stability) in &mut all {
            let own = samples
                .iter()
                .filter(|sample| sample.port == *name && sample.time_s > scenario.warmup().seconds());
            let queue = Vec::from_iter(
                own.map(|sample| sample.virtual_queue_packets.unwrap_or(sample.queue_packets as f64)),
            );
            stability.periodicity = periodicity(&queue[queue.len().saturating_sub(MOST_SAMPLES)..]);
            stability.oscillated = stability.periodicity >= SUSTAINED;
        }
        all
    }

    fn predicted(predicted: Verdict, caveats: Vec<String>) -> Self {
        Self { predicted, caveats, ..Self::default() }
    }
}

fn predictions(scenario: &Scenario) -> BTreeMap<String, Stability> {
    let Some(network) = scenario.links.as_ref().and_then(|_| scenario.joint_analysis()) else {
        let alone = |(name, link): (&str, _)| {
            let analysis = Analysis::of_link(link)?;
            Some((name.to_owned(), Stability::predicted(analysis.verdict(), analysis.caveats())))
        };
        return scenario.modelled_links().into_iter().filter_map(alone).collect();
    };
    let names = Vec::from_iter(scenario.bottlenecks().into_iter().map(|(name, _)| name.to_owned()));
    let mut all = BTreeMap::new();
    for cluster in network.clusters() {
        let stability = Stability::predicted(cluster.verdict(), cluster.caveats());
        all.extend(cluster.links.iter().map(|&link| (names[link].clone(), stability.clone())));
    }
    for (position, (name, link)) in network.links().into_iter().enumerate() {
        let Some((reason, own)) = network.why_unjudged(position).zip(Analysis::of_link(&link)) else {
            continue;
        };
        let caveat = format!("{reason}; this verdict is for its `expect`, were it congested");
        all.insert(name, Stability::predicted(own.verdict(), vec![caveat]));
    }
    all
}

/// The first peak of the autocorrelation after it has been negative.
fn periodicity(values: &[f64]) -> f64 {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    let covariance = |lag: usize| {
        values.iter().zip(&values[lag..]).map(|(early, late)| (early - mean) * (late - mean)).sum::<f64>()
            / (values.len() - lag) as f64
    };
    if values.is_empty() || covariance(0).sqrt() < LEAST_DEVIATION_PACKETS {
        return 0.0;
    }
    let lags = (1..values.len() / 3)
        .map(covariance)
        .skip_while(|&value| value > 0.0)
        .skip_while(|&value| value <= 0.0);
    (lags.take_while(|&value| value > 0.0).fold(0.0, f64::max) / covariance(0)).min(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sine_in_noise_repeats_by_its_share_of_the_variance_and_a_drift_does_not() {
        let mut rng = narrows_aqm::Rng::new(1);
        // The sine's variance is 200, and the noise's 100.
        let noisy: Vec<_> =
            (0..4000).map(|step| 20.0 * (f64::from(step) / 9.0).sin() + 34.64 * rng.next_unit()).collect();
        assert!((periodicity(&noisy) - 2.0 / 3.0).abs() < 0.03);
        assert_eq!(periodicity(&(0..4000).map(f64::from).collect::<Vec<_>>()), 0.0);
    }
}

//! Whether a queue swung, to set beside what the fluid model predicted.

use narrows_aqm::LinkConfig;
use narrows_aqm::design::{Analysis, Verdict};
use narrows_formats::Sample;
use serde::{Deserialize, Serialize};

/// Only the end of a long run is looked at.
const MOST_SAMPLES: usize = 4000;
/// Noise through a loop with a damping ratio of 0.1 repeats itself by 0.53; a lasting swing, by nearly 1.
const SUSTAINED: f64 = 0.6;
/// A pattern smaller than this many packets is the packets' own.
const LEAST_DEVIATION_PACKETS: f64 = 2.0;

/// One link's loop: what was predicted for its `expect`, and what its queue did.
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
    /// `samples` are the link's own, after the warm-up. `None` for a law that has no analysis.
    pub(super) fn of<'a>(link: &LinkConfig, samples: impl Iterator<Item = &'a Sample>) -> Option<Self> {
        let analysis = Analysis::of_link(link)?;
        let queue: Vec<_> = samples
            .map(|sample| sample.virtual_queue_packets.unwrap_or(sample.queue_packets as f64))
            .collect();
        let periodicity = periodicity(&queue[queue.len().saturating_sub(MOST_SAMPLES)..]);
        Some(Self {
            predicted: analysis.verdict(),
            caveats: analysis.caveats(),
            periodicity,
            oscillated: periodicity >= SUSTAINED,
        })
    }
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

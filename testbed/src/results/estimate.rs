//! Means over seeds, with confidence intervals.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Run;
use super::metric::Metric;

/// Student's t for a two-sided 95% interval, from 1 degree of freedom.
const T_95: [f64; 10] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228];

/// A mean over runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Estimate {
    /// The mean.
    pub mean: f64,
    /// Half the width of its 95% confidence interval; `None` for one run.
    pub ci95: Option<f64>,
}

impl Estimate {
    /// `None` for no values.
    pub fn of(values: &[f64]) -> Option<Self> {
        let (count, freedom) = (values.len() as f64, values.len().checked_sub(1)?);
        let mean = values.iter().sum::<f64>() / count;
        let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / freedom as f64;
        Some(Self { mean, ci95: (freedom > 0).then(|| t_95(freedom) * (variance / count).sqrt()) })
    }

    /// The estimate times `scale`, such as `12.3 ± 0.4`. What is not zero never prints as zero.
    pub fn show(&self, scale: f64, decimals: usize) -> String {
        let (mean, step) = (self.mean * scale, 0.1f64.powi(decimals as i32));
        let shown = if mean > 0.0 && mean < step / 2.0 {
            format!("<{step:.decimals$}")
        } else {
            format!("{mean:.decimals$}")
        };
        self.ci95.map_or(shown.clone(), |ci95| format!("{shown} ± {:.decimals$}", ci95 * scale))
    }
}

fn t_95(freedom: usize) -> f64 {
    // Beyond the table, the expansion of Abramowitz and Stegun 26.7.5 is good to three decimals.
    let inverse = (freedom as f64).recip();
    T_95.get(freedom - 1)
        .copied()
        .unwrap_or(1.95996 + inverse * (2.37227 + inverse * (2.8225 + inverse * 2.5558)))
}

/// One case, over its seeds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CaseSummary {
    /// The varied keys, with their values.
    pub settings: Map<String, Value>,
    /// The runs made.
    pub runs: usize,
    /// Those that are valid. The estimates are from these, or from all if there are none.
    pub valid_runs: usize,
    /// By the names that the figures have in a run and its `link`.
    pub estimates: BTreeMap<String, Estimate>,
}

impl CaseSummary {
    pub(super) fn of(runs: &[&Run]) -> Self {
        let trusted = Self::trusted(runs);
        let estimate = |metric: &Metric| {
            Some((
                metric.key.to_owned(),
                Estimate::of(
                    &trusted
                        .iter()
                        .filter_map(|run| (metric.of)(run))
                        .filter(|figure| !figure.is_nan())
                        .collect::<Vec<_>>(),
                )?,
            ))
        };
        Self {
            settings: runs.first().map(|run| run.settings.clone()).unwrap_or_default(),
            runs: runs.len(),
            valid_runs: runs.iter().filter(|run| run.valid).count(),
            estimates: Metric::ALL.iter().filter_map(estimate).collect(),
        }
    }

    /// The valid runs, or all if there are none.
    pub(crate) fn trusted<'a>(runs: &[&'a Run]) -> Vec<&'a Run> {
        let any_valid = runs.iter().any(|run| run.valid);
        runs.iter().copied().filter(|run| run.valid || !any_valid).collect()
    }

    pub(crate) fn estimate(&self, metric: Metric) -> Option<Estimate> {
        self.estimates.get(metric.key).copied()
    }

    /// One estimate as [`Estimate::show`] gives it, or a dash.
    pub fn show(&self, metric: &str, scale: f64, decimals: usize) -> String {
        self.estimates.get(metric).map_or_else(|| "-".to_owned(), |estimate| estimate.show(scale, decimals))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn t_matches_the_printed_tables() {
        for (freedom, expected) in [(11, 2.201), (20, 2.086), (30, 2.042), (120, 1.980)] {
            assert!((t_95(freedom) - expected).abs() < 0.0006, "{freedom}");
        }
    }

    #[test]
    fn an_interval_matches_a_hand_calculation() {
        // The deviation is 2, so the half-width is 4.303 × 2/√3.
        assert_eq!(Estimate::of(&[8.0, 10.0, 12.0]).unwrap().show(1.0, 2), "10.00 ± 4.97");
        assert_eq!(Estimate::of(&[0.000_01]).unwrap().show(100.0, 2), "<0.01");
        assert_eq!(Estimate::of(&[]), None);
    }
}

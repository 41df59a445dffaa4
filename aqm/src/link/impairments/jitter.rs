//! How a delay varies from packet to packet.

use std::f64::consts::TAU;

use serde::{Deserialize, Deserializer, Serialize};

use crate::Rng;
use crate::units::{Span, text_or_map};

/// A normal draw is limited to so many deviations, which touches 6 in 100,000.
const NORMAL_LIMIT: f64 = 4.0;
/// Pareto's distribution with this shape, cut off at ten times its least value, since a link needs a longest delay.
const PARETO_SHAPE: f64 = 3.0;
const PARETO_LIMIT: f64 = 10.0;
/// Its moments: E[x^k] = 3/(3 − k) · (1 − 10^(k − 3))/(1 − 10^−3).
const PARETO_MEAN: f64 = 1.486_486_486;
const PARETO_SD: f64 = 0.702_182_760;

/// A link's or a rule's `jitter`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Jitter {
    /// Within this much of the delay.
    Uniform(Span),
    /// By a deviation and a distribution.
    Shaped(ShapedJitter),
}

/// Each packet's delay is drawn with `delay` as its mean.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ShapedJitter {
    /// The standard deviation.
    pub sd: Span,
    /// The shape.
    #[serde(default)]
    pub distribution: Distribution,
}

/// The shape of a jitter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Distribution {
    /// The bell curve.
    #[default]
    Normal,
    /// Most packets a little early, and a few very late.
    Pareto,
    /// Flat.
    Uniform,
}

impl Distribution {
    /// A draw with a mean of 0 and a deviation of 1.
    fn draw(self, rng: &mut Rng) -> f64 {
        let unit = rng.next_unit();
        match self {
            // Box and Muller (1958).
            Self::Normal => {
                let radius = (-2.0 * (1.0 - unit).ln()).sqrt();
                (radius * (TAU * rng.next_unit()).cos()).clamp(-NORMAL_LIMIT, NORMAL_LIMIT)
            }
            Self::Pareto => {
                let tail = 1.0 - unit * (1.0 - PARETO_LIMIT.powf(-PARETO_SHAPE));
                (tail.powf(-PARETO_SHAPE.recip()) - PARETO_MEAN) / PARETO_SD
            }
            Self::Uniform => (2.0 * unit - 1.0) * 3f64.sqrt(),
        }
    }

    /// In deviations: how far below the mean draws reach, but for about one in a thousand, and how far above at most.
    fn reach(self) -> [f64; 2] {
        match self {
            Self::Normal => [3.0, NORMAL_LIMIT],
            Self::Pareto => {
                [PARETO_MEAN - 1.0, PARETO_LIMIT - PARETO_MEAN].map(|distance| distance / PARETO_SD)
            }
            Self::Uniform => [3f64.sqrt(); 2],
        }
    }
}

impl Jitter {
    /// The delay that it needs, to keep its mean and deviation.
    pub fn least_delay(self) -> Span {
        self.reach(0)
    }

    pub(crate) fn most_added(self) -> Span {
        self.reach(1)
    }

    fn reach(self, side: usize) -> Span {
        match self {
            Self::Uniform(span) => span,
            Self::Shaped(shape) => Span::from_seconds(shape.sd.seconds() * shape.distribution.reach()[side]),
        }
    }

    pub(super) fn draw_delay_ns(self, mean_ns: u64, rng: &mut Rng) -> u64 {
        match self {
            Self::Uniform(span) => {
                let jitter_ns = span.nanos().min(mean_ns);
                mean_ns - jitter_ns + (2.0 * jitter_ns as f64 * rng.next_unit()) as u64
            }
            // The conversion turns a negative delay into none.
            Self::Shaped(shape) => {
                (mean_ns as f64 + shape.sd.nanos() as f64 * shape.distribution.draw(rng)) as u64
            }
        }
    }
}

impl<'de> Deserialize<'de> for Jitter {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        let expected = "a time such as 5ms, or `sd` and `distribution`";
        text_or_map(source, expected, |text| text.parse().map(Self::Uniform), Self::Shaped)
    }
}

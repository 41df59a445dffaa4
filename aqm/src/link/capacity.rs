//! What a link can carry, over time.

use serde::{Deserialize, Serialize};

use super::trace::{OPPORTUNITY_BYTES, Trace};
use crate::units::{Rate, Span};
use crate::{Instant, SettingError};

const MILLISECOND_NS: u64 = 1_000_000;
/// A trace's rate at one moment is its mean over this much of the past.
const TRACE_WINDOW_MS: u64 = 100;

/// A change of rate.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RateStep {
    /// When, from the start of the run or of each repeat.
    pub at: Span,
    /// The rate from then on.
    pub rate: Rate,
}

#[derive(Clone, Debug)]
pub(crate) enum Capacity {
    Unlimited,
    Constant(Rate),
    Scheduled(Schedule),
    Traced(Trace),
}

impl Capacity {
    /// The rate by which buffers and thresholds are sized: the first, or a trace's mean.
    pub fn nominal_bytes_per_s(&self) -> Option<f64> {
        match self {
            Self::Traced(trace) => Some(trace_rate(trace.times_ms().len() as u64, trace.period_ms())),
            _ => self.bytes_per_s_at(Instant::ZERO),
        }
    }

    pub fn peak_bytes_per_s(&self) -> Option<f64> {
        match self {
            Self::Scheduled(schedule) => {
                schedule.phases.iter().map(|phase| phase.bytes_per_s).reduce(f64::max)
            }
            Self::Traced(trace) => {
                let mut starts = trace.times_ms().to_vec();
                starts.dedup();
                let count_from =
                    |start: u64| trace.count_before(start + TRACE_WINDOW_MS) - trace.count_before(start);
                starts
                    .into_iter()
                    .map(|start| count_from(start.into()))
                    .max()
                    .map(|count| trace_rate(count, TRACE_WINDOW_MS))
            }
            _ => self.nominal_bytes_per_s(),
        }
    }

    #[inline]
    pub fn changes(&self) -> bool {
        matches!(self, Self::Scheduled(_) | Self::Traced(_))
    }

    #[inline]
    pub fn bytes_per_s_at(&self, now: Instant) -> Option<f64> {
        match self {
            Self::Unlimited => None,
            Self::Constant(rate) => Some(rate.bytes_per_s()),
            Self::Scheduled(schedule) => {
                Some(schedule.phase_at(now.as_nanos() % schedule.period_ns).bytes_per_s)
            }
            Self::Traced(trace) => {
                // The first window looks back into the end of the period, as the later ones do.
                let end_ms = now.as_nanos() / MILLISECOND_NS + 1 + trace.period_ms() * TRACE_WINDOW_MS;
                let count = trace.count_before(end_ms) - trace.count_before(end_ms - TRACE_WINDOW_MS);
                Some(trace_rate(count, TRACE_WINDOW_MS))
            }
        }
    }

    /// The bytes that could have been carried before `now`.
    pub fn bytes_before(&self, now: Instant) -> Option<f64> {
        match self {
            Self::Unlimited => None,
            Self::Constant(rate) => Some(rate.bytes_per_s() * now.as_nanos() as f64 / 1e9),
            Self::Scheduled(schedule) => Some(schedule.bytes_before(now.as_nanos())),
            Self::Traced(trace) => {
                Some((trace.count_before(now.as_nanos().div_ceil(MILLISECOND_NS)) * OPPORTUNITY_BYTES) as f64)
            }
        }
    }

    /// For a capacity that changes: when the link could first have carried `bytes` in all.
    pub fn time_to_carry(&self, bytes: f64) -> Instant {
        Instant::from_nanos(match self {
            Self::Unlimited | Self::Constant(_) => 0,
            Self::Scheduled(schedule) => schedule.nanos_to_carry(bytes),
            Self::Traced(trace) => {
                let number = (bytes as u64).saturating_sub(1) / OPPORTUNITY_BYTES;
                trace.time_ms_of(number).saturating_mul(MILLISECOND_NS)
            }
        })
    }
}

fn trace_rate(opportunities: u64, millis: u64) -> f64 {
    (opportunities * OPPORTUNITY_BYTES) as f64 * 1e3 / millis as f64
}

#[derive(Clone, Debug)]
struct Phase {
    start_ns: u64,
    bytes_before: f64,
    bytes_per_s: f64,
}

impl Phase {
    fn bytes_until(&self, time_ns: u64) -> f64 {
        self.bytes_before + self.bytes_per_s * (time_ns - self.start_ns) as f64 / 1e9
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Schedule {
    /// The first starts at 0.
    phases: Vec<Phase>,
    /// Longer than any run, if it does not repeat.
    period_ns: u64,
    bytes_per_period: f64,
}

impl Schedule {
    pub fn new(first: Rate, steps: &[RateStep], repeat: Option<Span>) -> Result<Self, SettingError> {
        let mut phases = Vec::new();
        let mut current = Phase { start_ns: 0, bytes_before: 0.0, bytes_per_s: first.bytes_per_s() };
        for (index, step) in steps.iter().enumerate() {
            let start_ns = step.at.nanos();
            let rule = "must be later than the step before it; `rate` gives the rate from 0s";
            SettingError::unless(start_ns > current.start_ns, "at", rule)
                .map_err(|error| error.under(&index.to_string()).under("schedule"))?;
            let next = Phase {
                start_ns,
                bytes_before: current.bytes_until(start_ns),
                bytes_per_s: step.rate.bytes_per_s(),
            };
            phases.push(std::mem::replace(&mut current, next));
        }
        let period_ns = repeat.map_or(u64::MAX, Span::nanos);
        SettingError::unless(
            period_ns > current.start_ns,
            "repeat",
            "must be later than the schedule's last step",
        )?;
        let bytes_per_period = current.bytes_until(period_ns);
        phases.push(current);
        Ok(Self { phases, period_ns, bytes_per_period })
    }

    fn phase_at(&self, offset_ns: u64) -> &Phase {
        &self.phases[self.phases.partition_point(|phase| phase.start_ns <= offset_ns) - 1]
    }

    fn bytes_before(&self, time_ns: u64) -> f64 {
        let (periods, offset_ns) = (time_ns / self.period_ns, time_ns % self.period_ns);
        periods as f64 * self.bytes_per_period + self.phase_at(offset_ns).bytes_until(offset_ns)
    }

    fn nanos_to_carry(&self, bytes: f64) -> u64 {
        let periods = (bytes / self.bytes_per_period).floor();
        let rest = (bytes - periods * self.bytes_per_period).max(0.0);
        let phase = &self.phases[self.phases.partition_point(|phase| phase.bytes_before <= rest) - 1];
        let within_ns = ((rest - phase.bytes_before) / phase.bytes_per_s * 1e9).round() as u64;
        (periods as u64)
            .saturating_mul(self.period_ns)
            .saturating_add(phase.start_ns)
            .saturating_add(within_ns)
    }
}

//! What a link can carry, over time.

use super::schedule::{Schedule, TRACE_WINDOW_NS};
use super::trace::{OPPORTUNITY_BYTES, Trace};
use crate::Instant;
use crate::units::Rate;

const MILLISECOND_NS: u64 = 1_000_000;
pub(super) const TRACE_WINDOW_MS: u64 = TRACE_WINDOW_NS / MILLISECOND_NS;

/// Its times count from when the schedule or trace begins.
#[derive(Clone, Debug)]
pub(crate) enum Capacity {
    Unlimited,
    Constant(Rate),
    Scheduled(Schedule),
    Traced(Trace),
}

impl Capacity {
    /// The rate by which buffers and thresholds are sized: `rate`, or a trace's mean.
    pub fn nominal_bytes_per_s(&self) -> Option<f64> {
        match self {
            Self::Traced(trace) => Some(trace_rate(trace.times_ms().len() as u64, trace.period_ms())),
            Self::Scheduled(schedule) => Some(schedule.nominal_bytes_per_s),
            _ => self.bytes_per_s_at(Instant::ZERO),
        }
    }

    pub fn peak_bytes_per_s(&self) -> Option<f64> {
        match self {
            Self::Scheduled(schedule) => Some(schedule.peak_bytes_per_s),
            Self::Traced(trace) => Some(trace_rate(trace.most_in_window, TRACE_WINDOW_MS)),
            _ => self.nominal_bytes_per_s(),
        }
    }

    /// The nominal rate, without any change.
    pub fn steadied(&self) -> Self {
        let rate = |bytes_per_s: f64| Rate::from_bits_per_s((8.0 * bytes_per_s).clamp(1e3, 1e12));
        self.nominal_bytes_per_s().and_then(rate).map_or(Self::Unlimited, Self::Constant)
    }

    /// Whether its steps may hold a packet on the wire for any length of time.
    pub fn has_outages(&self) -> bool {
        matches!(self, Self::Scheduled(schedule) if schedule.has_outages)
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
            Self::Scheduled(schedule) => Some(schedule.bytes_per_s_at(now.as_nanos())),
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

//! A rate that changes in steps, and the bytes that it carries.

use super::timeline::{NEVER_NS, Timeline};

/// A trace's rate at one moment is its mean over this much of the past.
pub(super) const TRACE_WINDOW_NS: u64 = 100_000_000;
/// Below the lowest `rate`, 1 kbit/s, less a margin for rounding, a link counts as cut off.
pub(super) const LEAST_BYTES_PER_S: f64 = 124.99;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Phase {
    bytes_before: f64,
    bytes_per_s: f64,
}

fn bytes_until(&(start_ns, phase): &(u64, Phase), time_ns: u64) -> f64 {
    phase.bytes_before + phase.bytes_per_s * time_ns.saturating_sub(start_ns) as f64 / 1e9
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Schedule {
    phases: Timeline<Phase>,
    bytes_per_period: f64,
    /// A trace's rows may be far shorter than any law could follow, so its rate is read over a window.
    is_trace: bool,
    pub nominal_bytes_per_s: f64,
    pub peak_bytes_per_s: f64,
    pub has_outages: bool,
}

impl Schedule {
    /// For the steps of a `schedule`, in bytes a second.
    pub fn new(rates: &Timeline<f64>, nominal_bytes_per_s: f64) -> Self {
        let mut previous = (0, Phase { bytes_before: 0.0, bytes_per_s: 0.0 });
        let phases = rates.map(|start_ns, &bytes_per_s| {
            previous = (start_ns, Phase { bytes_before: bytes_until(&previous, start_ns), bytes_per_s });
            previous.1
        });
        Self {
            phases,
            bytes_per_period: bytes_until(&previous, rates.period_ns()),
            is_trace: false,
            nominal_bytes_per_s,
            peak_bytes_per_s: rates.values().copied().fold(nominal_bytes_per_s, f64::max),
            has_outages: rates.values().any(|&bytes_per_s| bytes_per_s < LEAST_BYTES_PER_S),
        }
    }

    /// For a trace's rows. Its nominal rate is their mean.
    pub fn of_trace(rates: &Timeline<f64>) -> Self {
        let mut schedule = Self { is_trace: true, ..Self::new(rates, 0.0) };
        schedule.nominal_bytes_per_s = schedule.bytes_per_period * 1e9 / rates.period_ns() as f64;
        // The fullest window begins or ends at a change.
        let starts = rates.changes().iter().map(|&(start_ns, _)| start_ns);
        let window_ends = starts.flat_map(|start_ns| [start_ns, start_ns + TRACE_WINDOW_NS]);
        schedule.peak_bytes_per_s =
            window_ends.map(|end_ns| schedule.bytes_per_s_at(end_ns)).fold(0.0, f64::max);
        schedule
    }

    /// With another period, which is later than the last change.
    pub fn repeating(&self, period_ns: u64) -> Self {
        let last = self.phases.changes().last();
        Self {
            phases: self.phases.clone().repeating(period_ns),
            bytes_per_period: last.map_or(0.0, |last| bytes_until(last, period_ns)),
            // A longer last phase could fill a window.
            peak_bytes_per_s: last.map_or(0.0, |(_, last)| last.bytes_per_s).max(self.peak_bytes_per_s),
            ..*self
        }
    }

    #[inline]
    pub fn bytes_per_s_at(&self, time_ns: u64) -> f64 {
        let period_ns = self.phases.period_ns();
        if !self.is_trace || period_ns == NEVER_NS {
            return self.phases.at(time_ns).bytes_per_s;
        }
        // The first window looks back into the end of the period, as the later ones do.
        let end_ns = time_ns % period_ns + TRACE_WINDOW_NS.next_multiple_of(period_ns);
        let bytes = self.bytes_before(end_ns) - self.bytes_before(end_ns - TRACE_WINDOW_NS);
        let bytes_per_s = bytes * 1e9 / TRACE_WINDOW_NS as f64;
        if bytes_per_s < LEAST_BYTES_PER_S { 0.0 } else { bytes_per_s }
    }

    pub fn bytes_before(&self, time_ns: u64) -> f64 {
        let (periods, offset_ns) = (time_ns / self.phases.period_ns(), time_ns % self.phases.period_ns());
        let phase = &self.phases.changes()[self.phases.position_at(offset_ns)];
        periods as f64 * self.bytes_per_period + bytes_until(phase, offset_ns)
    }

    /// `time_ns`, or else the end of the outage that it lies in.
    pub fn resumes_at(&self, time_ns: u64) -> u64 {
        let (phases, period_ns) = (self.phases.changes(), self.phases.period_ns());
        let period_start_ns = time_ns - time_ns % period_ns;
        let in_period = |start_ns: u64, first: usize| {
            let (offset_ns, _) = phases[first..].iter().find(|(_, phase)| phase.bytes_per_s > 0.0)?;
            Some(start_ns.saturating_add(*offset_ns))
        };
        in_period(period_start_ns, self.phases.position_at(time_ns % period_ns))
            .or_else(|| in_period(period_start_ns.saturating_add(period_ns), 0))
            .map_or(NEVER_NS, |start_ns| start_ns.max(time_ns))
    }

    /// The earliest such time: a last byte that leaves just before an outage does not wait for its end.
    pub fn nanos_to_carry(&self, bytes: f64) -> u64 {
        if self.bytes_per_period <= 0.0 {
            return NEVER_NS;
        }
        let periods = ((bytes / self.bytes_per_period).ceil() - 1.0).max(0.0);
        let rest = (bytes - periods * self.bytes_per_period).clamp(0.0, self.bytes_per_period);
        let phases = self.phases.changes();
        let position = phases.partition_point(|(_, phase)| phase.bytes_before < rest).saturating_sub(1);
        let (start_ns, phase) = phases[position];
        let within_ns = ((rest - phase.bytes_before) / phase.bytes_per_s * 1e9).round() as u64;
        (periods as u64)
            .saturating_mul(self.phases.period_ns())
            .saturating_add(start_ns)
            .saturating_add(within_ns)
    }
}

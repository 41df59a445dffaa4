use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use super::{UnitError, decimal, scaled};

/// A length of time, in whole nanoseconds, up to a year.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(u64);

const YEAR_S: f64 = 365.0 * 86_400.0;

impl Span {
    /// `millis` milliseconds.
    pub const fn from_millis(millis: u32) -> Self {
        Self(millis as u64 * 1_000_000)
    }

    /// The nearest span that is in range.
    pub fn from_seconds(seconds: f64) -> Self {
        Self((seconds.clamp(0.0, YEAR_S) * 1e9).round() as u64)
    }

    /// Seconds.
    pub fn seconds(self) -> f64 {
        self.0 as f64 / 1e9
    }

    /// Nanoseconds.
    pub fn nanos(self) -> u64 {
        self.0
    }

    /// The same time as a `Duration`.
    pub fn duration(self) -> Duration {
        Duration::from_nanos(self.0)
    }
}

pub(super) fn seconds_in(unit: &str) -> Option<f64> {
    match unit {
        "ns" | "nsec" => Some(1e-9),
        // The micro sign, and the Greek letter that looks the same.
        "us" | "usec" | "usecs" | "\u{b5}s" | "\u{3bc}s" => Some(1e-6),
        "ms" | "msec" | "msecs" => Some(1e-3),
        "s" | "sec" | "secs" => Some(1.0),
        "min" => Some(60.0),
        "h" => Some(3600.0),
        _ => None,
    }
}

impl FromStr for Span {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let seconds = scaled(text, "us, ms, s or min", seconds_in)?;
        if seconds > YEAR_S {
            return Err(UnitError::new(text, "is longer than a year"));
        }
        Ok(Self::from_seconds(seconds))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (digits, unit) = match self.0 {
            1..1_000_000 => (3, "us"),
            1_000_000..1_000_000_000 => (6, "ms"),
            _ => (9, "s"),
        };
        f.pad(&format!("{}{unit}", decimal(self.0, digits)))
    }
}

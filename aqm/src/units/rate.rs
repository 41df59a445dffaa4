use std::fmt;
use std::str::FromStr;

use super::{UnitError, decimal, scaled};

/// A bit rate, from 1 kbit/s to 1 Tbit/s.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(u64);

impl Rate {
    /// The rate, if it is in range.
    pub fn from_bits_per_s(bits_per_s: f64) -> Option<Self> {
        (1e3..=1e12).contains(&bits_per_s).then(|| Self(bits_per_s.round() as u64))
    }

    /// Bits per second.
    pub fn bits_per_s(self) -> f64 {
        self.0 as f64
    }

    /// Bytes per second.
    pub fn bytes_per_s(self) -> f64 {
        self.bits_per_s() / 8.0
    }
}

fn bits_per_s_in(unit: &str) -> Option<f64> {
    let suffixes = ["bit", "bits", "bit/s", "bits/s", "b/s", "bps"];
    match suffixes.iter().find_map(|suffix| unit.strip_suffix(suffix))? {
        "" => Some(1.0),
        "k" => Some(1e3),
        "m" => Some(1e6),
        "g" => Some(1e9),
        "t" => Some(1e12),
        "ki" => Some(1024.0),
        "mi" => Some(1024.0 * 1024.0),
        "gi" => Some(1024.0 * 1024.0 * 1024.0),
        _ => None,
    }
}

/// Whether `text` is a rate of zero, which needs no unit.
pub(crate) fn is_zero_rate(text: &str) -> bool {
    text.trim() == "0" || scaled(text, "", bits_per_s_in) == Ok(0.0)
}

impl FromStr for Rate {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        Self::from_bits_per_s(scaled(text, "kbit, mbit or gbit", bits_per_s_in)?)
            .ok_or_else(|| UnitError::new(text, "must be from 1kbit to 1000gbit"))
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&format!("{} Mbit/s", decimal(self.0, 6)))
    }
}

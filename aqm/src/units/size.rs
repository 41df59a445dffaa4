use std::fmt;
use std::str::FromStr;

use super::{UnitError, scaled};

/// A number of bytes, up to 1024 GB. As in `tc`, a kB is 1024 bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(u64);

const MEGABYTE: u64 = 1 << 20;
const LARGEST_BYTES: u64 = 1 << 40;

impl Size {
    /// The nearest size that is in range.
    pub const fn from_bytes(bytes: u64) -> Self {
        Self(if bytes < LARGEST_BYTES { bytes } else { LARGEST_BYTES })
    }

    /// Bytes.
    pub const fn bytes(self) -> u64 {
        self.0
    }
}

pub(super) fn bytes_in(unit: &str) -> Option<f64> {
    match unit {
        "b" | "byte" | "bytes" => Some(1.0),
        "k" | "kb" | "kib" => Some(1024.0),
        "mb" | "mib" => Some(1024.0 * 1024.0),
        "gb" | "gib" => Some(1024.0 * 1024.0 * 1024.0),
        _ => None,
    }
}

impl FromStr for Size {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        // Zero is the same in every unit, and is the usual way to write `overhead`.
        if text.trim() == "0" {
            return Ok(Self(0));
        }
        let bytes = scaled(text, "B, kB or MB", bytes_in)?;
        if bytes > LARGEST_BYTES as f64 {
            return Err(UnitError::new(text, "is more than 1024GB"));
        }
        Ok(Self(bytes.round() as u64))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.0 > 0 && self.0.is_multiple_of(MEGABYTE) {
            f.pad(&format!("{}MB", self.0 / MEGABYTE))
        } else {
            f.pad(&format!("{}B", self.0))
        }
    }
}

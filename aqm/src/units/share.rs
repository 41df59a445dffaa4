use std::fmt;
use std::str::FromStr;

use super::{UnitError, split, unknown_unit};

/// A fraction from 0 to 1, written `0.01` or `1%`.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Share(f64);

impl Share {
    /// The nearest share that is in range. NaN becomes 0.
    pub fn clamped(fraction: f64) -> Self {
        Self(crate::Probability::clamped(fraction).get())
    }

    /// The fraction.
    pub fn get(self) -> f64 {
        self.0
    }
}

impl FromStr for Share {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        const CHOICES: &str = "% or no unit";
        let (number, unit) = split(text, CHOICES)?;
        let fraction = match unit.as_str() {
            "" => number,
            "%" => number / 100.0,
            _ => return Err(unknown_unit(text, &unit, CHOICES)),
        };
        if fraction > 1.0 {
            return Err(UnitError::new(text, "must be from 0 to 1, or from 0% to 100%"));
        }
        Ok(Self(fraction))
    }
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

//! Quantities as users write them: `10mbit`, `50ms`, `1514B`, `100p`, `1%`.
//!
//! Any letter case is accepted, with or without a space before the unit. What each type prints
//! parses back to the same value.

mod queue_length;
mod rate;
mod share;
mod size;
mod span;
mod text_or_map;

pub use queue_length::QueueLength;
pub use rate::Rate;
pub(crate) use rate::is_zero_rate;
pub use share::Share;
pub use size::Size;
pub use span::Span;
pub(crate) use text_or_map::text_or_map;

/// Text that is not the quantity asked for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{text}` {problem}")]
pub struct UnitError {
    text: String,
    problem: String,
}

impl UnitError {
    pub(crate) fn new(text: &str, problem: impl Into<String>) -> Self {
        Self { text: text.trim().escape_debug().to_string(), problem: problem.into() }
    }
}

/// Reads a number and a unit, and multiplies the one by what `scale_of` gives for the other.
fn scaled(text: &str, choices: &str, scale_of: fn(&str) -> Option<f64>) -> Result<f64, UnitError> {
    let (number, unit) = split(text, choices)?;
    match scale_of(&unit) {
        Some(scale) => Ok(number * scale),
        None => Err(unknown_unit(text, &unit, choices)),
    }
}

fn unknown_unit(text: &str, unit: &str, choices: &str) -> UnitError {
    let problem = if unit.is_empty() { "needs a unit" } else { "has an unknown unit" };
    UnitError::new(text, format!("{problem}; use {choices}"))
}

/// Splits text into a finite number that is not negative, and its unit in lower case.
fn split(text: &str, choices: &str) -> Result<(f64, String), UnitError> {
    let trimmed = text.trim();
    // No unit starts with `e`, so it always belongs to an exponent.
    let is_numeric = |c: char| c.is_ascii_digit() || "+-.eE".contains(c);
    let (number, unit) = trimmed.split_at(trimmed.find(|c| !is_numeric(c)).unwrap_or(trimmed.len()));
    if unit.starts_with(',') {
        return Err(UnitError::new(text, "has a comma; write numbers like 1500 or 1.5"));
    }
    match number.parse::<f64>() {
        Ok(value) if value < 0.0 => Err(UnitError::new(text, "must not be negative")),
        // `abs` turns -0 into 0.
        Ok(value) if value.is_finite() => Ok((value.abs(), unit.trim().to_lowercase())),
        Ok(_) => Err(UnitError::new(text, "is too large")),
        Err(_) => Err(UnitError::new(text, format!("must be a number, with {choices}"))),
    }
}

/// Writes `count` small units as a decimal number of units `10^digits` times as large, exactly.
fn decimal(count: u64, digits: u32) -> String {
    let scale = 10u64.pow(digits);
    let text = format!("{}.{:0width$}0", count / scale, count % scale, width = digits as usize);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// Implements serde for a type through its `FromStr` and `Display`.
macro_rules! serde_as_text {
    ($($quantity:ty),*) => {$(
        impl<'de> serde::Deserialize<'de> for $quantity {
            fn deserialize<D: serde::Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
                source.deserialize_any($crate::units::TextVisitor)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl serde::Serialize for $quantity {
            fn serialize<S: serde::Serializer>(&self, sink: S) -> Result<S::Ok, S::Error> {
                sink.collect_str(self)
            }
        }
    )*};
}
pub(crate) use serde_as_text;
serde_as_text!(QueueLength, Rate, Share, Size, Span);

/// Takes bare numbers as text too, so that they get the error that lists the units.
pub(crate) struct TextVisitor;

impl serde::de::Visitor<'_> for TextVisitor {
    type Value = String;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a number with its unit")
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }

    fn visit_f64<E>(self, number: f64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_u64<E>(self, number: u64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_i64<E>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }
}

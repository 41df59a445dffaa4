//! Reads numbers with a decimal point or a decimal comma, and refuses a file in which a mark could be either that or
//! a thousands separator.

use super::TraceError;
use super::cells::{Separator, refuse};

pub(super) struct Numbers<'a> {
    /// Between semicolons a comma is always decimal, and elsewhere a point is. Some number must show that the other is.
    is_comma_decimal: bool,
    is_point_decimal: bool,
    /// The first numbers with a point and with a comma, each with its line.
    first_point: Option<(usize, &'a str)>,
    first_comma: Option<(usize, &'a str)>,
    scratch: String,
}

impl<'a> Numbers<'a> {
    pub fn new(separator: Separator) -> Self {
        let is_comma_decimal = separator == Separator::Mark(';');
        Self {
            is_comma_decimal,
            is_point_decimal: !is_comma_decimal,
            first_point: None,
            first_comma: None,
            scratch: String::new(),
        }
    }

    /// A number that is finite and not negative.
    pub fn read(&mut self, line: usize, cell: &'a str) -> Result<f64, TraceError> {
        let parsed = match cell.split_once(',') {
            None => cell.parse::<f64>(),
            Some((whole, fraction)) => {
                self.first_comma.get_or_insert((line, cell));
                self.is_comma_decimal |= !may_be_thousands(whole, fraction);
                self.scratch.clear();
                self.scratch.extend([whole, ".", fraction]);
                self.scratch.parse()
            }
        };
        if (self.first_point.is_none() || !self.is_point_decimal)
            && let Some((whole, fraction)) = cell.split_once('.')
        {
            self.first_point.get_or_insert((line, cell));
            self.is_point_decimal |= !may_be_thousands(whole, fraction);
        }
        match parsed {
            Ok(number) if number < 0.0 => Err(refuse(line, cell, "must not be negative")),
            // `abs` turns -0 into 0.
            Ok(number) if number.is_finite() => Ok(number.abs()),
            _ => Err(refuse(line, cell, "is not a number; write it without a unit or thousands separators")),
        }
    }

    /// Refuses marks that contradict each other. Ask this before blaming a value.
    pub fn check_marks(&self) -> Result<(), TraceError> {
        let Some((point, comma)) = self.first_point.zip(self.first_comma) else { return Ok(()) };
        let ((earlier_line, _), (line, cell)) = (point.min(comma), point.max(comma));
        let problem = format!(
            "could be read two ways, since line {earlier_line} has the other decimal mark; remove thousands separators"
        );
        Err(refuse(line, cell, &problem))
    }

    pub fn finish(&self) -> Result<(), TraceError> {
        self.check_marks()?;
        let doubtful = self
            .first_comma
            .filter(|_| !self.is_comma_decimal)
            .or(self.first_point.filter(|_| !self.is_point_decimal));
        let Some((line, cell)) = doubtful else { return Ok(()) };
        let problem =
            "could be read two ways; remove thousands separators, or else give it another number of decimals";
        Err(refuse(line, cell, problem))
    }
}

fn may_be_thousands(before: &str, after: &str) -> bool {
    after.len() == 3 && (1..=3).contains(&before.len()) && !before.starts_with('0')
}

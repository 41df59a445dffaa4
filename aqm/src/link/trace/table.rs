//! Reads a table of rates, delays and losses.

use super::TraceError;
use super::cells::{Separator, refuse, rows};
use super::layout::Layout;
use super::numbers::Numbers;
use crate::Loss;
use crate::link::schedule::LEAST_BYTES_PER_S;
use crate::link::{Changes, LossStates, NEVER_NS, Schedule, Timeline};
use crate::units::{Share, Span};

const YEAR_NS: f64 = 365.0 * 86_400.0 * 1e9;
/// For the rate, the delay and the loss: the highest value, and its unit.
const LIMITS: [(f64, &str); 3] = [(1e6, "Mbit/s"), (3.6e6, "ms"), (100.0, "percent")];

#[derive(Debug, PartialEq)]
pub(crate) struct Table {
    pub rates: Option<Schedule>,
    pub delay: Option<Timeline<Span>>,
    pub loss: Option<Timeline<LossStates>>,
    pub last_row_ns: u64,
    pub period_ns: u64,
    pub digest: u64,
}

// No value is NaN.
impl Eq for Table {}

/// An empty cell leaves its value as it was.
struct Row {
    time_ns: u64,
    values: [Option<f64>; 3],
}

impl Table {
    pub(super) fn read(text: &str, layout: &Layout) -> Result<Self, TraceError> {
        let mut numbers = Numbers::new(layout.separator);
        let (mut rates, mut delays, mut losses) = (Changes::new(), Changes::new(), Changes::new());
        let mut first = None;
        let mut last: Option<(usize, u64)> = None;
        let mut last_interval_ns = NEVER_NS;
        let mut digest = 0;
        for (line, text) in rows(text).filter(|&(line, _)| line > layout.header_line) {
            let row = read_row(line, text, layout, &mut numbers)?;
            let given = row.values.map(|value| value.is_some());
            let (first_line, at_first) = *first.get_or_insert((line, given));
            if given.into_iter().zip(at_first).any(|(is_given, was_given)| is_given && !was_given) {
                return Err(TraceError::new(
                    first_line,
                    format!("the first row needs a value in each column that line {line} has one in"),
                ));
            }
            match last {
                Some((last_line, last_ns)) if row.time_ns < last_ns => {
                    numbers.check_marks()?;
                    let problem = format!("is earlier than line {last_line}; sort the rows by time");
                    return Err(refuse(line, text, &problem));
                }
                Some((_, last_ns)) if row.time_ns > last_ns => last_interval_ns = row.time_ns - last_ns,
                _ => {}
            }
            last = Some((line, row.time_ns));
            digest = row.added_to(digest);
            let [mbit_s, delay_ms, loss_percent] = row.values;
            if let Some(mbit_s) = mbit_s {
                rates.push(row.time_ns, mbit_s * 125e3);
            }
            if let Some(delay_ms) = delay_ms {
                delays.push(row.time_ns, Span::from_seconds(delay_ms / 1e3));
            }
            if let Some(percent) = loss_percent {
                losses.push(row.time_ns, LossStates::from(&Loss::Random(Share::clamped(percent / 100.0))));
            }
        }
        numbers.finish()?;
        let (last_line, last_row_ns) = last.unwrap_or((layout.header_line, 0));
        // The last row holds as long as the one before it.
        let period_ns = last_row_ns.saturating_add(last_interval_ns);
        let rates = rates.finish(period_ns).as_ref().map(Schedule::of_trace);
        if rates.as_ref().is_some_and(|rates| rates.nominal_bytes_per_s < LEAST_BYTES_PER_S) {
            return Err(TraceError::new(last_line, "the mean rate must be at least 0.001 Mbit/s"));
        }
        let table = Self {
            rates,
            delay: delays.finish(period_ns),
            loss: losses.finish(period_ns),
            last_row_ns,
            period_ns,
            digest,
        };
        if table.rates.is_none() && table.delay.is_none() && table.loss.is_none() {
            return Err(TraceError::new(last_line, "the table has no values"));
        }
        Ok(table)
    }
}

fn read_row<'a>(
    line: usize,
    text: &'a str,
    layout: &Layout,
    numbers: &mut Numbers<'a>,
) -> Result<Row, TraceError> {
    let mut time = None;
    let mut values = [None; 3];
    let mut count = 0;
    for (column, cell) in layout.separator.split(text).enumerate() {
        count = column + 1;
        if cell.is_empty() {
            continue;
        }
        if column >= layout.columns {
            let has_commas = layout.separator == Separator::Mark(',');
            let hint = if has_commas { "; with decimal commas, part the columns by semicolons" } else { "" };
            return Err(refuse(line, text, &format!("has more than {} columns{hint}", layout.columns)));
        }
        if column == layout.time_column {
            time = Some(numbers.read(line, cell)?);
        } else if let Some(kind) = layout.value_columns.iter().position(|&known| known == Some(column)) {
            let (most, unit) = LIMITS[kind];
            let number = if unit == "percent" { cell.trim_end_matches('%').trim_end() } else { cell };
            let value = numbers.read(line, number)?;
            if value > most {
                return Err(refuse(line, cell, &format!("is more than {most} {unit}")));
            }
            values[kind] = Some(value);
        }
    }
    if count < layout.columns {
        return Err(refuse(line, text, &format!("has only {count} of the {} columns", layout.columns)));
    }
    let time_ns = time.ok_or_else(|| refuse(line, text, "has no time"))? * layout.time_unit_ns;
    if time_ns > YEAR_NS {
        return Err(refuse(line, text, "is later than a year; count time from the start of the trace"));
    }
    Ok(Row { time_ns: time_ns.round() as u64, values })
}

impl Row {
    /// FNV-1a's step, a word at a time, with the high bits folded back.
    fn added_to(&self, digest: u64) -> u64 {
        let words =
            self.values.iter().map(|value| value.map_or(u64::MAX, f64::to_bits)).chain([self.time_ns]);
        words.fold(digest, |digest, word| (digest ^ word).wrapping_mul(0x100_0000_01b3).rotate_left(29))
    }
}

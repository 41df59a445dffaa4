//! Files that describe a link over time.

mod cells;
mod layout;
mod numbers;
mod opportunities;
mod table;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::capacity::TRACE_WINDOW_MS;
use layout::Layout;
use table::Table;

/// What one line of a trace may deliver.
pub(crate) const OPPORTUNITY_BYTES: u64 = 1500;

/// A link over time, in one of three formats, which its content tells apart. Each repeats.
///
/// - Mahimahi's delivery opportunities: one a line, as a time in whole milliseconds. The last is the period.
/// - Two numbers a line: seconds and Mbit/s.
/// - A table whose header names `time_s` or `time_ms`, and any of `rate_mbit_s`, `delay_ms` and `loss_percent`.
///
/// Settings hold only the file's name. Whoever reads the settings reads the file, and calls
/// [`load`](Self::load).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trace {
    file: PathBuf,
    times_ms: Arc<[u32]>,
    /// The most opportunities in any window over which a rate is read.
    pub(super) most_in_window: u64,
    table: Option<Arc<Table>>,
}

/// A line that does not belong in a trace.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {rule}")]
pub struct TraceError {
    line: usize,
    rule: String,
}

impl TraceError {
    fn new(line: usize, rule: impl Into<String>) -> Self {
        Self { line, rule: rule.into() }
    }
}

impl Trace {
    /// A trace that has yet to be loaded.
    pub fn named(file: impl Into<PathBuf>) -> Self {
        Self { file: file.into(), times_ms: Arc::new([]), most_in_window: 0, table: None }
    }

    /// The file's name, as it was written.
    pub fn file(&self) -> &Path {
        &self.file
    }

    /// The opportunities of one period; none before it is loaded, or if it is not in Mahimahi's format.
    pub fn times_ms(&self) -> &[u32] {
        &self.times_ms
    }

    /// Takes its content from the file's text.
    pub fn load(&mut self, text: &str) -> Result<(), TraceError> {
        let text = text.trim_start_matches('\u{feff}');
        (self.times_ms, self.table) = match Layout::of(text)? {
            None => (opportunities::read(text)?.into(), None),
            Some(layout) => (Arc::default(), Some(Arc::new(Table::read(text, &layout)?))),
        };
        let starts_ms = self.times_ms.chunk_by(|a, b| a == b).map(|same| u64::from(same[0]));
        let in_window =
            |start_ms| self.count_before(start_ms + TRACE_WINDOW_MS) - self.count_before(start_ms);
        self.most_in_window = starts_ms.map(in_window).max().unwrap_or(0);
        Ok(())
    }

    /// How a loaded trace was read, in a few words.
    #[doc(hidden)]
    pub fn describe(&self) -> String {
        let mbit_s = |bytes_per_s: f64| format!("{:.3} Mbit/s on average", bytes_per_s * 8e-6);
        let Some(table) = self.table() else {
            let bytes_per_s =
                (self.times_ms.len() as u64 * OPPORTUNITY_BYTES) as f64 * 1e3 / self.period_ms() as f64;
            return format!(
                "in Mahimahi's format, with {}, over {} s",
                mbit_s(bytes_per_s),
                self.period_ms() as f64 / 1e3
            );
        };
        let columns = [
            table.rates.as_ref().map(|rates| mbit_s(rates.nominal_bytes_per_s)),
            table.delay.as_ref().map(|_| "delays".to_owned()),
            table.loss.as_ref().map(|_| "losses".to_owned()),
        ];
        let length = if table.period_ns == super::NEVER_NS {
            String::new()
        } else {
            format!(", over {} s", table.period_ns as f64 / 1e9)
        };
        format!("a table, with {}{length}", Vec::from_iter(columns.into_iter().flatten()).join(" and "))
    }

    /// False only for a table without rates.
    #[doc(hidden)]
    pub fn gives_rate(&self) -> bool {
        self.table().is_none_or(|table| table.rates.is_some())
    }

    /// Whether it is a table with delays, and with losses.
    #[doc(hidden)]
    pub fn gives_delay_and_loss(&self) -> [bool; 2] {
        self.table().map_or([false; 2], |table| [table.delay.is_some(), table.loss.is_some()])
    }

    /// Differs between tables that do. It is the same in every release.
    #[doc(hidden)]
    pub fn table_digest(&self) -> Option<u64> {
        self.table().map(|table| table.digest)
    }

    pub(crate) fn table(&self) -> Option<&Table> {
        self.table.as_deref()
    }

    pub(crate) fn is_loaded(&self) -> bool {
        self.table.is_some() || !self.times_ms.is_empty()
    }

    /// For a trace of opportunities, as are the methods below.
    pub(crate) fn period_ms(&self) -> u64 {
        self.times_ms.last().map_or(1, |&period_ms| period_ms.into())
    }

    /// How many opportunities come before `time_ms`.
    pub(crate) fn count_before(&self, time_ms: u64) -> u64 {
        let Some(through_ms) = time_ms.checked_sub(1) else { return 0 };
        let (periods, rest_ms) = (through_ms / self.period_ms(), through_ms % self.period_ms());
        periods * self.times_ms.len() as u64
            + self.times_ms.partition_point(|&time| u64::from(time) <= rest_ms) as u64
    }

    /// The time of the opportunity with this number, counting from 0.
    pub(crate) fn time_ms_of(&self, number: u64) -> u64 {
        let count = self.times_ms.len() as u64;
        (number / count)
            .saturating_mul(self.period_ms())
            .saturating_add(self.times_ms[(number % count) as usize].into())
    }
}

impl<'de> Deserialize<'de> for Trace {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        String::deserialize(source).map(Self::named)
    }
}

impl Serialize for Trace {
    fn serialize<S: Serializer>(&self, sink: S) -> Result<S::Ok, S::Error> {
        sink.collect_str(&self.file.display())
    }
}

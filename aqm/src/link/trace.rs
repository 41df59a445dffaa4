//! Mahimahi traces.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// What one line of a trace may deliver.
pub(crate) const OPPORTUNITY_BYTES: u64 = 1500;

/// A link's delivery opportunities: one a line, as a time in whole milliseconds. The trace repeats,
/// with its last time as the period.
///
/// Settings hold only the file's name. Whoever reads the settings reads the file, and calls
/// [`load`](Self::load).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trace {
    file: PathBuf,
    times_ms: Arc<[u32]>,
}

/// A line that does not belong in a trace.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {rule}")]
pub struct TraceError {
    line: usize,
    rule: String,
}

impl Trace {
    /// A trace that has yet to be loaded.
    pub fn named(file: impl Into<PathBuf>) -> Self {
        Self { file: file.into(), times_ms: Arc::new([]) }
    }

    /// The file's name, as it was written.
    pub fn file(&self) -> &Path {
        &self.file
    }

    /// The opportunities of one period; none before it is loaded.
    pub fn times_ms(&self) -> &[u32] {
        &self.times_ms
    }

    /// Takes the opportunities from the file's text.
    pub fn load(&mut self, text: &str) -> Result<(), TraceError> {
        let (mut times_ms, mut last_line) = (Vec::new(), 1);
        let text = text.trim_start_matches('\u{feff}');
        let line_end = if text.contains('\n') { '\n' } else { '\r' };
        for (line, entry) in
            (1..).zip(text.split(line_end).map(str::trim)).filter(|(_, entry)| !entry.is_empty())
        {
            let Ok(time_ms) = entry.parse::<u32>() else {
                let shown: String = entry.chars().take(40).flat_map(char::escape_debug).collect();
                let rule = format!("`{shown}` is not a whole number of milliseconds up to {}", u32::MAX);
                return Err(TraceError { line, rule });
            };
            if let Some(previous) = times_ms.last().filter(|&&previous| previous > time_ms) {
                return Err(TraceError {
                    line,
                    rule: format!("{time_ms} is before {previous}; times must not fall"),
                });
            }
            times_ms.push(time_ms);
            last_line = line;
        }
        if times_ms.last().is_none_or(|&period_ms| period_ms == 0) {
            return Err(TraceError {
                line: last_line,
                rule: "a trace must end at a time above 0, its period".to_owned(),
            });
        }
        self.times_ms = times_ms.into();
        Ok(())
    }

    /// For a loaded trace, as are the methods below.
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

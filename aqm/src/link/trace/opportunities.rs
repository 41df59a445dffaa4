//! Reads Mahimahi's format.

use super::TraceError;
use super::cells::{begins_comment, is_filler, refuse, rows};

pub(super) fn read(text: &str) -> Result<Vec<u32>, TraceError> {
    let mut times_ms = Vec::new();
    let mut last_line = 1;
    for (line, row) in rows(text) {
        let entry = &row[..row.find('#').filter(|&at| begins_comment(&row[at..])).unwrap_or(row.len())];
        let entry = entry.trim_end_matches(is_filler).trim_start().trim_start_matches('"');
        let Ok(time_ms) = entry.parse::<u32>() else {
            return Err(refuse(
                line,
                entry,
                &format!("is not a whole number of milliseconds up to {}", u32::MAX),
            ));
        };
        if let Some(previous) = times_ms.last().filter(|&&previous| previous > time_ms) {
            return Err(TraceError::new(
                line,
                format!("{time_ms} is before {previous}; times must not fall"),
            ));
        }
        times_ms.push(time_ms);
        last_line = line;
    }
    if times_ms.last().is_none_or(|&period_ms| period_ms == 0) {
        return Err(TraceError::new(last_line, "a trace must end at a time above 0, its period"));
    }
    Ok(times_ms)
}

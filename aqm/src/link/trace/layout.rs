//! Tells a trace's format from its first lines.

use super::TraceError;
use super::cells::{Separator, is_filler, lines, refuse, rows};

/// A title and its notes may take so many rows.
const MOST_TITLE_ROWS: usize = 100;
const TIME_NAMES: [(&str, f64); 2] = [("time_s", 1e9), ("time_ms", 1e6)];
/// Each value's column, and words by which another one seems to give the same.
const VALUE_NAMES: [(&str, &[&str]); 3] = [
    ("rate_mbit_s", &["rate", "bandwidth", "throughput", "capacity", "bit", "bps"]),
    ("delay_ms", &["delay", "latency", "rtt"]),
    ("loss_percent", &["loss", "drop"]),
];
const HEADER: &str =
    "a header with `time_s` or `time_ms`, and any of `rate_mbit_s`, `delay_ms` and `loss_percent`";

/// Where a table's values are.
pub(super) struct Layout {
    pub separator: Separator,
    /// The rows follow this line; 0 without a header.
    pub header_line: usize,
    pub columns: usize,
    pub time_column: usize,
    pub time_unit_ns: f64,
    /// Of the rate, the delay and the loss.
    pub value_columns: [Option<usize>; 3],
}

impl Layout {
    /// `None` for Mahimahi's format.
    pub fn of(text: &str) -> Result<Option<Self>, TraceError> {
        // A title may use the columns' names too, so the header is the last such row before the numbers.
        let words = rows(text)
            .take(MOST_TITLE_ROWS)
            .take_while(|(_, row)| numbers_in(row).is_none_or(|(_, count)| count < 2));
        if let Some((line, row, separator)) =
            words.filter_map(|(line, row)| Some((line, row, header_separator(row)?))).last()
        {
            return Self::of_header(line, row, separator).map(Some);
        }
        let Some((line, row)) = rows(text).next() else { return Ok(None) };
        let Some((separator, count)) = numbers_in(row) else {
            let problem =
                format!("is neither numbers nor {HEADER}. Without a header, begin a title with `#`");
            return Err(refuse(line, row, &problem));
        };
        if let Some((header_line, header)) = commented_header(text, line, count) {
            let layout = Self::of_header(header_line, header, header_separator(header).unwrap_or(separator))?;
            return Ok(Some(Self { separator, ..layout }));
        }
        if let Some((line, comment)) = other_units_in_comment(text, line).filter(|_| count == 2) {
            return Err(refuse(
                line,
                comment,
                &format!("suggests other columns than seconds and Mbit/s; replace it with {HEADER}"),
            ));
        }
        let value_columns = [Some(1), None, None];
        match count {
            1 => Ok(None),
            2 => Ok(Some(Self {
                separator,
                header_line: 0,
                columns: 2,
                time_column: 0,
                time_unit_ns: 1e9,
                value_columns,
            })),
            _ => Err(refuse(
                line,
                row,
                &format!("has {count} columns, which could be read in several ways; add {HEADER}"),
            )),
        }
    }

    fn of_header(line: usize, row: &str, separator: Separator) -> Result<Self, TraceError> {
        let mut names = Vec::from_iter(separator.split(row).map(str::to_lowercase));
        while names.pop_if(|name| name.is_empty()).is_some() {}
        let column_of = |wanted: &[&str]| {
            let mut found = names.iter().enumerate().filter(|(_, name)| wanted.contains(&name.as_str()));
            match (found.next(), found.next()) {
                (Some((_, first)), Some((_, second))) => Err(TraceError::new(
                    line,
                    format!("the columns `{first}` and `{second}` give the same thing; remove one"),
                )),
                (first, _) => Ok(first.map(|(column, _)| column)),
            }
        };
        let time_column = column_of(&TIME_NAMES.map(|(name, _)| name))?.unwrap_or_default();
        let time_unit =
            TIME_NAMES.iter().find(|(name, _)| names.get(time_column).is_some_and(|found| found == name));
        let mut value_columns = [None; 3];
        for (column, (wanted, signs)) in value_columns.iter_mut().zip(VALUE_NAMES) {
            *column = column_of(&[wanted])?;
            let is_alike =
                |name: &&String| !is_value_name(name) && signs.iter().any(|sign| name.contains(sign));
            if let Some(alike) = names.iter().find(is_alike).filter(|_| column.is_none()) {
                let problem =
                    format!("is not a known column; give it as `{wanted}`, in that unit, or remove it");
                return Err(refuse(line, alike, &problem));
            }
        }
        if let Some(name) = names.iter().find(|name| name.contains("jitter")) {
            return Err(refuse(
                line,
                name,
                "cannot be given by a trace; remove the column, and set the link's `jitter`",
            ));
        }
        if value_columns == [None; 3] {
            return Err(refuse(line, row, &format!("is not {HEADER}")));
        }
        let time_unit_ns = time_unit.map_or(1e9, |&(_, unit_ns)| unit_ns);
        Ok(Self {
            separator,
            header_line: line,
            columns: names.len(),
            time_column,
            time_unit_ns,
            value_columns,
        })
    }
}

fn is_value_name(name: &str) -> bool {
    VALUE_NAMES.iter().any(|(known, _)| *known == name)
}

fn is_time_name(cell: &str) -> bool {
    TIME_NAMES.iter().any(|(name, _)| cell.eq_ignore_ascii_case(name))
}

/// The separator by which one of the row's cells names the time.
fn header_separator(row: &str) -> Option<Separator> {
    Separator::ALL.into_iter().find(|separator| separator.split(row).any(is_time_name))
}

/// For a row of nothing but numbers: their separator, and how many they are.
fn numbers_in(row: &str) -> Option<(Separator, usize)> {
    let is_number = |cell: &str| cell.replace(',', ".").parse::<f64>().is_ok_and(f64::is_finite);
    let count_by = |separator: Separator| {
        let cells = Vec::from_iter(separator.split(row).filter(|cell| !cell.is_empty()));
        cells.iter().all(|cell| is_number(cell)).then_some((separator, cells.len()))
    };
    // Without a header no cell may be empty, so tabs are spaces like any other.
    let [semicolons, commas, spaces] =
        [Separator::Mark(';'), Separator::Mark(','), Separator::Spaces].map(count_by);
    semicolons.filter(|_| row.contains(';')).or(commas.filter(|_| row.contains(','))).or(spaces)
}

/// NumPy and gnuplot write the header as a comment. It begins with the time, and has as many cells as the rows.
fn commented_header(text: &str, first_row_line: usize, columns: usize) -> Option<(usize, &str)> {
    let comments = lines(text).take(first_row_line - 1);
    let comments = comments.map(|(line, row)| {
        (line, row.trim_start_matches(|character| character == '#' || is_filler(character)))
    });
    let is_header = |(_, row): &(usize, &str)| {
        header_separator(row).is_some_and(|separator| {
            let cells = Vec::from_iter(separator.split(row).filter(|cell| !cell.is_empty()));
            columns > 1 && cells.len() == columns && cells.first().is_some_and(|cell| is_time_name(cell))
        })
    };
    comments.filter(is_header).last()
}

/// The last comment above the rows, if it seems to name two columns, and one of them by another unit or quantity.
fn other_units_in_comment(text: &str, first_row_line: usize) -> Option<(usize, &str)> {
    const SIGNS: [&str; 12] =
        ["ms", "us", "kbit", "kbps", "kb", "gbit", "gbps", "bytes", "delay", "rtt", "latency", "loss"];
    let (line, row) = lines(text).take(first_row_line - 1).filter(|(_, row)| row.contains('#')).last()?;
    let names = row.trim_start_matches(|character| character == '#' || is_filler(character));
    let is_name = |cell: &&str| !cell.is_empty() && !cell.starts_with(['(', '[']);
    let names_two =
        Separator::ALL.into_iter().any(|separator| separator.split(names).filter(is_name).count() == 2);
    let mut words = names.split(|character: char| !character.is_alphanumeric());
    (names_two && words.any(|word| SIGNS.contains(&word.to_lowercase().as_str()))).then_some((line, row))
}

//! Cuts a trace into lines, and lines into cells.

use super::TraceError;

/// What parts the columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Separator {
    /// Each one, so that a cell may be empty.
    Mark(char),
    /// Any run of them.
    Spaces,
}

impl Separator {
    /// The least likely to be part of a cell comes first.
    pub const ALL: [Self; 4] = [Self::Mark(';'), Self::Mark('\t'), Self::Mark(','), Self::Spaces];

    /// Cells without their quotes and outer spaces. A `#` outside quotes begins a comment.
    pub fn split(self, line: &str) -> impl Iterator<Item = &str> {
        let mut is_quoted = false;
        let mut is_outside_quotes = move |character| {
            is_quoted ^= character == '"';
            !is_quoted
        };
        let mut is_plain = is_outside_quotes;
        let comment = line
            .char_indices()
            .find(|&(at, character)| is_plain(character) && character == '#' && begins_comment(&line[at..]));
        let content = &line[..comment.map_or(line.len(), |(at, _)| at)];
        let is_cut = move |character: char| {
            is_outside_quotes(character)
                && match self {
                    Self::Mark(mark) => character == mark,
                    Self::Spaces => character.is_whitespace(),
                }
        };
        let cells = content.split(is_cut).map(|cell| cell.trim().trim_matches('"').trim());
        cells.filter(move |cell| self != Self::Spaces || !cell.is_empty())
    }
}

/// What a spreadsheet writes for a formula that failed is a cell, though a wrong one.
pub(super) fn begins_comment(text: &str) -> bool {
    const ERRORS: [&str; 7] = ["N/A", "DIV/0!", "REF!", "VALUE!", "NUM!", "NAME?", "NULL!"];
    text.strip_prefix('#').is_some_and(|rest| !ERRORS.iter().any(|error| rest.starts_with(error)))
}

/// Each line with its number, whichever way lines end.
pub(super) fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let line_end = if text.contains('\n') { '\n' } else { '\r' };
    (1..).zip(text.split(line_end))
}

/// Without blank rows, comments, and the line by which Excel names its separator.
pub(super) fn rows(text: &str) -> impl Iterator<Item = (usize, &str)> {
    lines(text).filter(|(_, line)| {
        let content = line.trim_start_matches(is_filler);
        !(content.is_empty() || begins_comment(content) || content.starts_with("sep="))
    })
}

/// What a spreadsheet writes for cells that are empty.
pub(super) fn is_filler(character: char) -> bool {
    character.is_whitespace() || matches!(character, ',' | ';' | '"')
}

/// An error that quotes the start of `text`, and names a space in it that cannot be seen.
pub(super) fn refuse(line: usize, text: &str, problem: &str) -> TraceError {
    let shown: String = text.trim().chars().take(40).flat_map(char::escape_debug).collect();
    let has_odd_space = text.trim().contains(['\u{a0}', '\u{2007}', '\u{202f}']);
    let hint = if has_odd_space { "; it holds a no-break space" } else { "" };
    TraceError::new(line, format!("`{shown}` {problem}{hint}"))
}

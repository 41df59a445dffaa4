//! A file's bytes as text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::Fault;

pub(super) fn read(path: &Path, limit_megabytes: u64) -> Result<String, Fault> {
    decode(&read_bytes(path, limit_megabytes)?)
}

/// A spreadsheet may save its titles and notes in a code page. No number or column's name depends on which.
pub(super) fn read_table(path: &Path, limit_megabytes: u64) -> Result<String, Fault> {
    let bytes = read_bytes(path, limit_megabytes)?;
    if bytes.starts_with(b"PK\x03\x04") {
        return Err(Fault::new("is a workbook or an archive; save the sheet as CSV"));
    }
    if bytes.contains(&0) {
        return decode(&bytes);
    }
    Ok(String::from_utf8(bytes)
        .unwrap_or_else(|error| error.as_bytes().iter().copied().map(char::from).collect()))
}

fn read_bytes(path: &Path, limit_megabytes: u64) -> Result<Vec<u8>, Fault> {
    let limit_bytes = limit_megabytes << 20;
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit_bytes + 1).read_to_end(&mut bytes))
        .map_err(|error| Fault::new(format!("cannot be read: {error}")))?;
    if bytes.len() as u64 > limit_bytes {
        return Err(Fault::new(format!("is larger than the limit of {limit_megabytes} MB")));
    }
    Ok(bytes)
}

/// YAML 1.2, section 5.2: a byte-order mark, or the zero byte of the first character, means UTF-16.
fn decode(bytes: &[u8]) -> Result<String, Fault> {
    match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => std::str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = 1 + bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            Fault::new("is not UTF-8 text; save the file as UTF-8").at(line)
        }),
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Fault> {
    let (pairs, rest) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    let text = text.ok().filter(|text| rest.is_empty() && !text.contains('\0'));
    text.ok_or_else(|| Fault::new("is neither UTF-8 nor UTF-16 text; save the file as UTF-8"))
}

const NO_BREAK_SPACES: [char; 3] = ['\u{a0}', '\u{2007}', '\u{202f}'];

/// Adds the line of a no-break space that may be the real cause. Text copied from a web page often has them, and to
/// YAML they are letters.
pub(super) fn blame_spaces(source: &str, mut fault: Fault) -> Fault {
    // One between a number and its unit, or in a title, does no harm.
    let is_harmful = |line: &str| {
        let content = line.split_inclusive('#').next().unwrap_or_default();
        let pieces = Vec::from_iter(content.split(NO_BREAK_SPACES));
        pieces.windows(2).any(|pair| {
            pair[0].trim().is_empty()
                || pair[0].ends_with([':', '-', ',', '{', '[', '}', ']', ' '])
                || pair[1].trim().is_empty()
                || pair[1].starts_with([':', '#', '}', ']'])
        })
    };
    let lines = Vec::from_iter(
        (1..).zip(source.lines()).filter(|(_, line)| is_harmful(line)).map(|(number, _)| number),
    );
    let own_line = fault.line.filter(|line| lines.contains(line));
    if let Some(line) = own_line.or(lines.first().copied()) {
        fault.rule += &format!(
            "; line {line} has a no-break space, which YAML takes for a letter, so replace it with a plain one"
        );
    }
    fault
}

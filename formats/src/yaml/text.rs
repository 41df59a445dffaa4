//! A file's bytes as text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::Fault;

pub(super) fn read(path: &Path, limit_megabytes: u64) -> Result<String, Fault> {
    let limit_bytes = limit_megabytes << 20;
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit_bytes + 1).read_to_end(&mut bytes))
        .map_err(|error| Fault::new(format!("cannot be read: {error}")))?;
    if bytes.len() as u64 > limit_bytes {
        return Err(Fault::new(format!("is larger than the limit of {limit_megabytes} MB")));
    }
    decode(&bytes)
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

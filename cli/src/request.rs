//! What a running router can be asked. This file stands alone, so that the fuzzer can include it.

use std::io::{self, BufRead, BufReader, Read};

use narrows_router::yaml::{Document, FileError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// A reply may hold a configuration, whose file may have 1 MB.
const LONGEST_LINE_BYTES: u64 = 16 << 20;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "lowercase", deny_unknown_fields)]
pub enum Request {
    Stats,
    Show,
    Reload,
    /// Each setting is a dotted key, and its value in YAML. An empty value removes the key.
    Set {
        port: String,
        settings: Vec<(String, String)>,
    },
}

pub fn read_line<T: DeserializeOwned>(stream: impl Read) -> io::Result<T> {
    let mut line = Vec::new();
    BufReader::new(stream.take(LONGEST_LINE_BYTES)).read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line)?)
}

/// A configuration, after a [`Request::Set`].
pub fn edited(document: &Document, port: &str, settings: &[(String, String)]) -> Result<Document, FileError> {
    let mut document = document.clone();
    for (key, value) in settings {
        let path: Vec<_> = ["ports", port].into_iter().chain(key.split('.')).collect();
        if value.trim().is_empty() {
            document.remove_at(&path)?;
        } else {
            document
                .set_at(&path, &Document::parse(&key.escape_debug().to_string(), value)?.without_lines())?;
        }
    }
    Ok(document)
}

//! What passes over a router's control socket: one line of JSON each way.

use std::io::{self, BufRead, BufReader, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Status;
use crate::yaml::{Document, FileError};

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

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reply {
    Status(Status),
    /// The effective configuration, as YAML, and warnings about its gains.
    Config(String, Vec<String>),
    /// The request was at fault, and nothing has changed.
    Refused(String),
    Failed(String),
}

pub fn write_line(mut stream: impl Write, message: &impl Serialize) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

pub fn read_line<T: DeserializeOwned>(stream: impl Read) -> io::Result<T> {
    let mut line = Vec::new();
    BufReader::new(stream.take(LONGEST_LINE_BYTES)).read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line)?)
}

/// A configuration, after a [`Request::Set`] for the port whose settings stand at `port_path`.
pub fn edited(
    document: &Document,
    port_path: &[&str],
    settings: &[(String, String)],
) -> Result<Document, FileError> {
    let mut document = document.clone();
    for (key, value) in settings {
        let path: Vec<_> = port_path.iter().copied().chain(key.split('.')).collect();
        if value.trim().is_empty() {
            document.remove_at(&path)?;
        } else {
            document
                .set_at(&path, &Document::parse(&key.escape_debug().to_string(), value)?.without_lines())?;
        }
    }
    Ok(document)
}

//! Reads the YAML that users write, and points at the file, line and key of whatever is wrong.

/// For the other narrows crates.
#[doc(hidden)]
pub mod auto_or_bool;
mod deserializer;
mod doubts;
mod editing;
mod text;
mod traces;
mod tree;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use narrows_aqm::SettingError;
use serde::Serialize;
use serde::de::DeserializeOwned;

use deserializer::Fault;
pub(crate) use deserializer::parse_bool;
#[doc(hidden)]
pub use doubts::doubt;
use tree::Node;

const LARGEST_FILE_MEGABYTES: u64 = 1;

/// A file that cannot be used.
#[derive(Clone, Debug, thiserror::Error)]
pub struct FileError {
    file: String,
    fault: Fault,
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.file)?;
        if let Some(line) = self.fault.line.filter(|&line| line > 0) {
            write!(f, ":{line}")?;
        }
        if !self.fault.path.is_empty() {
            write!(f, ": {}", self.fault.path.join(".").escape_debug())?;
        }
        write!(f, ": {}", self.fault.rule)
    }
}

/// A parsed file that remembers where each key stood.
#[derive(Clone, Debug)]
pub struct Document {
    file: String,
    source: Arc<str>,
    root: Node,
}

impl Document {
    /// Reads a file in UTF-8 or UTF-16.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let file = path.display().to_string();
        match text::read(path, LARGEST_FILE_MEGABYTES) {
            Ok(text) => Self::parse(&file, &text),
            Err(fault) => Err(FileError { file, fault }),
        }
    }

    /// Parses `text`. Errors will call it `file`.
    pub fn parse(file: &str, text: &str) -> Result<Self, FileError> {
        let file = file.to_owned();
        let text = text.trim_start_matches('\u{feff}');
        match tree::parse(text) {
            Ok(root) => Ok(Self { file, source: text.into(), root }),
            Err(fault) => Err(FileError { file, fault: text::blame_spaces(text, fault) }),
        }
    }

    /// Converts the document. Values are read in any letter case, and an empty one is an empty map.
    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        T::deserialize(&self.root).map_err(|fault| self.error(fault))
    }

    /// Places a broken rule at its key's line or, for a default, at the nearest key that is written.
    pub fn locate(&self, error: &SettingError) -> FileError {
        let line = Some(self.root.line_of(error.path()));
        let fault = Fault { line, path: error.path().to_vec(), rule: error.rule().to_owned() };
        self.error(fault)
    }

    /// Where a path that the file gives lies.
    #[doc(hidden)]
    pub fn beside(&self, path: &Path) -> std::path::PathBuf {
        Path::new(&self.file).parent().unwrap_or(Path::new("")).join(path)
    }

    /// The file's name, without its folder and ending.
    pub fn name(&self) -> String {
        Path::new(&self.file).file_stem().unwrap_or_default().display().to_string()
    }

    /// The file's text.
    pub fn source(&self) -> &str {
        &self.source
    }

    fn error(&self, fault: Fault) -> FileError {
        FileError { file: self.file.clone(), fault: text::blame_spaces(&self.source, fault) }
    }
}

/// Writes settings as YAML that [`Document`] reads back, leaving out those that are not set.
pub fn to_string(settings: &impl Serialize) -> std::io::Result<String> {
    let mut value = to_json(settings);
    doubts::write_shares_as_percent(&mut value);
    serde_saphyr::to_string(&value).map_err(std::io::Error::other)
}

/// Settings as JSON, leaving out those that are not set.
pub fn to_json(settings: &impl Serialize) -> serde_json::Value {
    let mut value = serde_json::to_value(settings).unwrap_or_default();
    remove_unset(&mut value);
    value
}

fn remove_unset(value: &mut serde_json::Value) {
    if let Some(map) = value.as_object_mut() {
        map.retain(|_, value| !value.is_null());
        map.values_mut().for_each(remove_unset);
    } else if let Some(list) = value.as_array_mut() {
        list.iter_mut().for_each(remove_unset);
    }
}

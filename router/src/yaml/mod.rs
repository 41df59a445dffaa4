//! Reads the YAML that users write, and points at the file, line and key of whatever is wrong.

mod deserializer;
mod text;
mod tree;

use std::fmt;
use std::path::Path;

use narrows_aqm::SettingError;
use serde::Serialize;
use serde::de::DeserializeOwned;

use deserializer::Fault;
use tree::Node;

/// A file that cannot be used.
#[derive(Clone, Debug, thiserror::Error)]
pub struct FileError {
    file: String,
    fault: Fault,
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.file)?;
        if let Some(line) = self.fault.line {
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
    root: Node,
}

impl Document {
    /// Reads a file in UTF-8 or UTF-16.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let file = path.display().to_string();
        match text::read(path) {
            Ok(text) => Self::parse(&file, &text),
            Err(fault) => Err(FileError { file, fault }),
        }
    }

    /// Parses `text`. Errors will call it `file`.
    pub fn parse(file: &str, text: &str) -> Result<Self, FileError> {
        let file = file.to_owned();
        match tree::parse(text.trim_start_matches('\u{feff}')) {
            Ok(root) => Ok(Self { file, root }),
            Err(fault) => Err(FileError { file, fault }),
        }
    }

    /// Converts the document. Values are read in any letter case, and an empty one is an empty map.
    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        T::deserialize(&self.root).map_err(|fault| FileError { file: self.file.clone(), fault })
    }

    /// Places a broken rule at its key's line or, for a default, at the nearest key that is written.
    pub fn locate(&self, error: &SettingError) -> FileError {
        let line = Some(self.root.line_of(error.path()));
        let fault = Fault { line, path: error.path().to_vec(), rule: error.rule().to_owned() };
        FileError { file: self.file.clone(), fault }
    }
}

/// Writes settings as YAML that [`Document`] reads back, leaving out those that are not set.
pub fn to_string(settings: &impl Serialize) -> std::io::Result<String> {
    let mut value = serde_json::to_value(settings)?;
    remove_unset(&mut value);
    serde_saphyr::to_string(&value).map_err(std::io::Error::other)
}

fn remove_unset(value: &mut serde_json::Value) {
    if let Some(map) = value.as_object_mut() {
        map.retain(|_, value| !value.is_null());
        map.values_mut().for_each(remove_unset);
    } else if let Some(list) = value.as_array_mut() {
        list.iter_mut().for_each(remove_unset);
    }
}

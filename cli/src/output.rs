//! Where results and messages go.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use narrows_testbed::results::write_atomically;

/// Prints a result. A reader that has stopped reading is no error.
pub fn print(text: impl Display) -> anyhow::Result<()> {
    match write!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write to standard output"),
    }
}

/// Prints a line of progress, or a warning.
pub fn note(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// An argument that cannot be used.
#[derive(Debug)]
pub struct BadArgument(pub String);

impl Display for BadArgument {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadArgument {}

/// A file to be written later. It is checked now, so that a long run cannot end in a typing error.
pub struct OutputFile {
    /// As the user gave it.
    name: PathBuf,
    /// With links followed. `None` for a pipe or a device, which is written in place.
    target: Option<PathBuf>,
    /// Whether it is where standard output goes.
    pub is_stdout: bool,
}

impl OutputFile {
    /// `taken` lists the files that the command already uses, and gains this one.
    pub fn check(name: &Path, taken: &mut Vec<PathBuf>) -> Result<Self, BadArgument> {
        let refuse = |reason: &dyn Display| BadArgument(format!("cannot write {}: {reason}", name.display()));
        let target = match fs::metadata(name) {
            Ok(found) if found.is_dir() => return Err(refuse(&"it is a folder")),
            Ok(found) if !found.is_file() || is_stdout(&found) => {
                return Ok(Self { name: name.to_owned(), target: None, is_stdout: is_stdout(&found) });
            }
            Ok(_) => fs::canonicalize(name),
            Err(_) if name.as_os_str().as_encoded_bytes().ends_with(b"/") => {
                return Err(refuse(&"it names a folder"));
            }
            Err(_) => fs::canonicalize(folder_of(name))
                .map(|folder| folder.join(name.file_name().unwrap_or_default())),
        };
        let target = target.map_err(|error| refuse(&error))?;
        if taken.contains(&target) {
            return Err(refuse(&"this command already uses that file"));
        }
        tempfile::tempfile_in(folder_of(&target)).map_err(|error| refuse(&error.kind()))?;
        taken.push(target.clone());
        Ok(Self { name: name.to_owned(), target: Some(target), is_stdout: false })
    }

    /// Opens the file, to be written bit by bit.
    pub fn create(&self) -> anyhow::Result<File> {
        // Opened afresh, standard output would lose its place in a file that holds other text.
        if self.is_stdout { stdout_file() } else { File::create(&self.name) }.with_context(|| self.failure())
    }

    /// Writes the whole file. If that fails, what was there before stays.
    pub fn replace(&self, contents: &[u8]) -> anyhow::Result<()> {
        let Some(target) = &self.target else {
            return self.create()?.write_all(contents).with_context(|| self.failure());
        };
        write_atomically(target, contents).with_context(|| self.failure())
    }

    /// False for a pipe or a device.
    pub fn is_regular(&self) -> bool {
        self.target.is_some()
    }

    pub fn failure(&self) -> String {
        format!("cannot write {}", self.name.display())
    }
}

fn stdout_file() -> io::Result<File> {
    io::stdout().as_fd().try_clone_to_owned().map(File::from)
}

fn is_stdout(file: &fs::Metadata) -> bool {
    let stdout = stdout_file().and_then(|stdout| stdout.metadata());
    stdout.is_ok_and(|stdout| (stdout.dev(), stdout.ino()) == (file.dev(), file.ino()))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

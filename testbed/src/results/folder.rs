//! A folder of results. A run exists once `summary.json` lists it, and that file is written last.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, fchown, lchown};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::programs::{is_output_name, output_name};
use super::{FORMAT, ProgramOutput, Results, Run, Series};
use crate::caller::Caller;

const SUMMARY: &str = "summary.json";
const SERIES_NAMES: [&str; 5] = ["link", "flows", "probes", "transfers", "delays"];

/// A folder that cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message says what it is")]
pub enum FolderError {
    #[error("{} holds other results; choose another `--out`, or replace them with `--overwrite`", .0.display())]
    Occupied(PathBuf),
    #[error("another sweep is writing to {}; choose another `--out`", .0.display())]
    InUse(PathBuf),
    #[error("cannot use {} for results: {}", .0.display(), .1)]
    Unusable(PathBuf, io::Error),
    #[error("cannot read {}: {}", .0.display(), .1)]
    Unreadable(PathBuf, String),
    #[error("cannot write {}: {}", .0.display(), .1)]
    Unwritable(PathBuf, io::Error),
}

/// A folder of results.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    /// Held while a sweep writes here.
    _lock: Option<File>,
}

impl Folder {
    /// The report's name in a folder.
    pub const REPORT: &str = "report.html";

    /// Opens a folder to read.
    pub fn open(path: &Path) -> Result<(Self, Results), FolderError> {
        let folder = Self { path: path.to_owned(), _lock: None };
        let results = folder.read_summary()?;
        Ok((folder, results))
    }

    /// Takes a folder for the sweep that `fresh` begins, and returns what it already has of that sweep.
    pub fn claim(path: &Path, fresh: Results, overwrite: bool) -> Result<(Self, Results), FolderError> {
        let unusable = |error| FolderError::Unusable(path.to_owned(), error);
        create_folder(path).and_then(|()| tempfile::tempfile_in(path)).map_err(unusable)?;
        let lock = File::open(path).map_err(unusable)?;
        if let Err(fs::TryLockError::WouldBlock) = lock.try_lock() {
            return Err(FolderError::InUse(path.to_owned()));
        }
        let folder = Self { path: path.to_owned(), _lock: Some(lock) };
        let owned = folder.owned_files().map_err(unusable)?;
        match folder.read_summary() {
            _ if overwrite => {
                // First, so that a disk that is already full costs nothing.
                folder.save_summary(&fresh)?;
                owned
                    .iter()
                    .filter(|file| !file.ends_with(SUMMARY))
                    .try_for_each(fs::remove_file)
                    .map_err(unusable)?;
                return Ok((folder, fresh));
            }
            Ok(found)
                if (&found.fingerprint, &found.engine, found.shard)
                    == (&fresh.fingerprint, &fresh.engine, fresh.shard) =>
            {
                return Ok((folder, found));
            }
            // A sweep that never finished a run has nothing to lose.
            Ok(found) if found.runs.is_empty() => {}
            _ if !owned.is_empty() => return Err(FolderError::Occupied(path.to_owned())),
            _ => {}
        }
        folder.save_summary(&fresh)?;
        Ok((folder, fresh))
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Saves a run's time series. Do this before the summary lists the run.
    pub fn save_series(&self, run: &Run, series: &Series) -> Result<(), FolderError> {
        self.write_rows(run, "link", &series.link)?;
        self.write_rows(run, "flows", &series.flows)?;
        self.write_rows(run, "probes", &series.probes)?;
        self.write_rows(run, "transfers", &series.transfers)?;
        self.write_rows(run, "delays", &series.delays)?;
        series.outputs.iter().try_for_each(|ProgramOutput { flow, role, text }| {
            self.write(self.path.join(output_name(run.number, *flow, *role)), || {
                Ok(text.clone().into_bytes())
            })
        })
    }

    /// A run's time series. One that has no file is empty.
    pub fn series(&self, run: &Run) -> Result<Series, FolderError> {
        Ok(Series {
            link: self.read_rows(run, "link")?,
            flows: self.read_rows(run, "flows")?,
            probes: self.read_rows(run, "probes")?,
            transfers: self.read_rows(run, "transfers")?,
            delays: self.read_rows(run, "delays")?,
            outputs: self.read_outputs(run),
        })
    }

    fn read_outputs(&self, run: &Run) -> Vec<ProgramOutput> {
        let programs = run
            .flows
            .iter()
            .enumerate()
            .flat_map(|(flow, result)| result.programs.iter().map(move |program| (flow, program.role)));
        let read = |(flow, role)| {
            let bytes = fs::read(self.path.join(output_name(run.number, flow, role))).ok()?;
            Some(ProgramOutput { flow, role, text: String::from_utf8_lossy(&bytes).into_owned() })
        };
        programs.filter_map(read).collect()
    }

    /// The files here that a sweep would write.
    fn owned_files(&self) -> io::Result<Vec<PathBuf>> {
        let is_owned = |name: &str| {
            let series = name.strip_suffix(".csv").and_then(|stem| stem.split_once('-'));
            let is_series = series.is_some_and(|(number, kind)| {
                number.parse::<usize>().is_ok() && SERIES_NAMES.contains(&kind)
            });
            is_series || is_output_name(name) || name == SUMMARY || name == Self::REPORT
        };
        let entries = fs::read_dir(&self.path)?.collect::<io::Result<Vec<_>>>()?.into_iter();
        Ok(entries
            .filter(|entry| entry.file_name().to_str().is_some_and(is_owned))
            .map(|entry| entry.path())
            .collect())
    }

    fn read_summary(&self) -> Result<Results, FolderError> {
        let path = self.path.join(SUMMARY);
        let unreadable = |reason: String| FolderError::Unreadable(path.clone(), reason);
        let text = fs::read_to_string(&path).map_err(|error| unreadable(error.to_string()))?;
        let value: serde_json::Value = serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|error| unreadable(error.to_string()))?;
        match value["format"].as_u64() {
            Some(format) if format > FORMAT.into() => {
                Err(unreadable(format!("its format, {format}, needs a later narrows")))
            }
            Some(_) if value["runs"].is_array() => {
                serde_json::from_value(value).map_err(|error| unreadable(error.to_string()))
            }
            _ => Err(unreadable("it is not the summary of a scenario".to_owned())),
        }
    }

    /// Saves `summary.json`.
    pub fn save_summary(&self, results: &Results) -> Result<(), FolderError> {
        self.write(self.path.join(SUMMARY), || {
            Ok((serde_json::to_string_pretty(results)? + "\n").into_bytes())
        })
    }

    fn series_path(&self, run: &Run, name: &str) -> PathBuf {
        self.path.join(format!("{:03}-{name}.csv", run.number))
    }

    fn write_rows(&self, run: &Run, name: &str, rows: &[impl Serialize]) -> Result<(), FolderError> {
        if rows.is_empty() {
            return Ok(());
        }
        self.write(self.series_path(run, name), || {
            let mut writer = csv::Writer::from_writer(Vec::new());
            rows.iter().try_for_each(|row| writer.serialize(row))?;
            writer.into_inner().map_err(|error| error.into_error())
        })
    }

    fn read_rows<T: DeserializeOwned>(&self, run: &Run, name: &str) -> Result<Vec<T>, FolderError> {
        let path = self.series_path(run, name);
        if !path.exists() {
            return Ok(Vec::new());
        }
        let rows = csv::Reader::from_path(&path).and_then(|reader| reader.into_deserialize().collect());
        rows.map_err(|error| FolderError::Unreadable(path, error.to_string()))
    }

    fn write(
        &self,
        path: PathBuf,
        contents: impl FnOnce() -> io::Result<Vec<u8>>,
    ) -> Result<(), FolderError> {
        contents()
            .and_then(|bytes| write_atomically(&path, &bytes))
            .map_err(|error| FolderError::Unwritable(path, error))
    }
}

/// Makes a folder and its parents. Under sudo, they belong to the caller.
fn create_folder(path: &Path) -> io::Result<()> {
    let missing: Vec<_> =
        path.ancestors().take_while(|folder| !folder.as_os_str().is_empty() && !folder.exists()).collect();
    fs::create_dir_all(path)?;
    if let Some(caller) = Caller::behind_sudo() {
        // Not every file system has owners.
        missing
            .into_iter()
            .for_each(|folder| _ = lchown(folder, Some(caller.uid.as_raw()), Some(caller.gid.as_raw())));
    }
    Ok(())
}

/// Replaces a file whole, or leaves it as it was. Under sudo, it belongs to the caller.
pub fn write_atomically(path: &Path, contents: &[u8]) -> io::Result<()> {
    let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    create_folder(folder)?;
    let mut draft =
        tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
    draft.as_file_mut().write_all(contents)?;
    draft.as_file().sync_all()?;
    if let Some(caller) = Caller::behind_sudo() {
        let _ = fchown(draft.as_file(), Some(caller.uid.as_raw()), Some(caller.gid.as_raw()));
    }
    draft.persist(path)?;
    Ok(())
}

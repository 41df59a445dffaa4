//! Folders that were opened to be read, with the shards of a sweep joined.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::{Folder, FolderError, Results, Run, Series};

/// One sweep, from one folder or from its shards'.
#[derive(Debug)]
pub struct Merged {
    /// All its runs.
    pub results: Results,
    folders: Vec<Folder>,
    /// For each run's number, its position in `folders`.
    homes: BTreeMap<usize, usize>,
    is_sharded: bool,
}

impl Merged {
    /// Opens folders. Those that hold shards of one sweep become one; a run that two of them have counts once.
    pub fn open(paths: &[PathBuf]) -> Result<Vec<Self>, FolderError> {
        let mut sweeps: Vec<Self> = Vec::new();
        for path in paths {
            let (folder, mut results) = Folder::open(path)?;
            let (is_sharded, mut runs) = (results.shard.take().is_some(), std::mem::take(&mut results.runs));
            let is_same = |known: &Self| {
                is_sharded
                    && known.is_sharded
                    && (&known.results.fingerprint, &known.results.engine)
                        == (&results.fingerprint, &results.engine)
            };
            let position = sweeps.iter().position(is_same).unwrap_or(sweeps.len());
            if position == sweeps.len() {
                sweeps.push(Self { results, folders: Vec::new(), homes: BTreeMap::new(), is_sharded });
            }
            let sweep = &mut sweeps[position];
            runs.retain(|run| !sweep.homes.contains_key(&run.number));
            sweep.homes.extend(runs.iter().map(|run| (run.number, sweep.folders.len())));
            sweep.folders.push(folder);
            sweep.results.extend(runs);
        }
        Ok(sweeps)
    }

    /// Its folder, unless it has several.
    pub fn path(&self) -> Option<&Path> {
        if let [only] = &self.folders[..] { Some(only.path()) } else { None }
    }

    /// One of its runs' time series.
    pub fn series(&self, run: &Run) -> Result<Series, FolderError> {
        self.homes
            .get(&run.number)
            .map_or_else(|| Ok(Series::default()), |&home| self.folders[home].series(run))
    }

    /// Writes the folder that the sweep would have made without shards.
    pub fn save(&self, path: &Path) -> Result<(), FolderError> {
        let fresh = Results { runs: Vec::new(), cases: Vec::new(), ..self.results.clone() };
        let (folder, mut results) = Folder::claim(path, fresh, false)?;
        let missing: Vec<_> = self
            .results
            .runs
            .iter()
            .filter(|run| results.runs.iter().all(|known| known.number != run.number))
            .collect();
        missing.iter().try_for_each(|run| folder.save_series(run, &self.series(run)?))?;
        results.extend(missing.into_iter().cloned());
        folder.save_summary(&results)
    }
}

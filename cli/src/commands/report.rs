//! `narrows report`.

use std::path::PathBuf;

use narrows_testbed::report::Report;
use narrows_testbed::results::{Folder, Merged};

use crate::output::{BadArgument, OutputFile, note};

#[derive(clap::Args)]
pub struct Arguments {
    /// Folders of results
    #[arg(required = true, value_name = "DIR")]
    folders: Vec<PathBuf>,
    /// The page; by default report.html, in the folder if there is one and else here
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Also join the shards' files in this folder, as one sweep would have written them
    #[arg(long, value_name = "DIR")]
    merge: Option<PathBuf>,
}

pub fn report(Arguments { folders, out, merge }: &Arguments) -> anyhow::Result<()> {
    let sweeps = Merged::open(folders)?;
    for results in sweeps.iter().map(|sweep| &sweep.results).filter(|results| !results.is_complete()) {
        let name = results.name.escape_debug();
        note(format_args!(
            "warning: only {} of the {} runs of {name} are here",
            results.runs.len(),
            results.planned_runs
        ));
    }
    if let Some(path) = merge {
        let [sweep] = &sweeps[..] else {
            return Err(BadArgument("--merge needs the shards of one sweep".to_owned()).into());
        };
        sweep.save(path)?;
        crate::commands::sweep::print_summary(&sweep.results)?;
    }
    let report = Report::of(&sweeps)?;
    let page = out.clone().unwrap_or_else(|| match (merge, &folders[..]) {
        (Some(only), _) | (None, [only]) => only.join(Folder::REPORT),
        _ => Folder::REPORT.into(),
    });
    let mut taken = folders.iter().flat_map(|folder| folder.join("summary.json").canonicalize()).collect();
    let file = OutputFile::check(&page, &mut taken)?;
    file.replace(report.page().as_bytes())?;
    if file.is_regular() {
        report.save_plots(&page)?;
        note(format_args!("report: {}", page.display()));
    }
    Ok(())
}

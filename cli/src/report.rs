//! `narrows report`.

use std::path::PathBuf;

use narrows_testbed::report::Report;
use narrows_testbed::results::Folder;

use crate::output::{OutputFile, note};

#[derive(clap::Args)]
pub struct Arguments {
    /// Folders of results
    #[arg(required = true, value_name = "DIR")]
    folders: Vec<PathBuf>,
    /// The page; by default report.html, in the folder if there is one and else here
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

pub fn report(Arguments { folders, out }: &Arguments) -> anyhow::Result<()> {
    let report = Report::draw(folders)?;
    let page = out.clone().unwrap_or_else(|| match &folders[..] {
        [only] => only.join(Folder::REPORT),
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

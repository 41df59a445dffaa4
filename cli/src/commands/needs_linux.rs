//! Takes the place of the commands that need Linux, and says so.

use std::borrow::Borrow;
use std::ffi::OsString;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Ignored {
    /// This command needs Linux
    #[arg(value_name = "ARGUMENT", allow_hyphen_values = true, trailing_var_arg = true)]
    _arguments: Vec<OsString>,
}

pub use {
    Ignored as Bench, Ignored as Ctl, Ignored as Doctor, Ignored as Lab, Ignored as Run, Ignored as Shell,
    Ignored as Top,
};
pub use {refuse as bench, refuse as ctl, refuse as lab, refuse as run, refuse as top};
pub use {refuse_with_status as doctor, refuse_with_status as shell};

pub fn refuse(_arguments: impl Borrow<Ignored>) -> anyhow::Result<()> {
    let build = if cfg!(target_os = "linux") { ", and a build with the feature `linux`" } else { "" };
    anyhow::bail!(
        "this command needs Linux{build}; `sim`, `design`, `report`, `check` and `schema` work here"
    )
}

pub fn check_links(_file: &std::path::Path) -> anyhow::Result<()> {
    refuse(Ignored { _arguments: Vec::new() })
}

pub fn check_hosts(_file: &narrows_formats::yaml::Document) -> anyhow::Result<()> {
    refuse(Ignored { _arguments: Vec::new() })
}

pub fn refuse_with_status(arguments: impl Borrow<Ignored>) -> anyhow::Result<ExitCode> {
    refuse(arguments).map(|()| ExitCode::FAILURE)
}

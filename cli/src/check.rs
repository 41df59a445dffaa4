//! `narrows check`.

use std::path::Path;

use narrows_router::{RouterConfig, yaml};

use crate::output::print;

pub fn check(file: &Path) -> anyhow::Result<()> {
    let config = RouterConfig::load(file)?.effective()?;
    print(format_args!(
        "{}# Frames will take {} at a standard MTU.\n",
        yaml::to_string(&config)?,
        config.frame_memory()?
    ))
}

//! The tutorial's commands, as an ordinary user would paste them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Result;

use crate::support::{NOBODY, Workshop, outputs};

crate::tests![every_command_works_and_prints_what_the_page_shows];

/// Only the runs in real time are made shorter.
const SHORTENING: &str = "#!/bin/sh\n[ \"$1\" = lab ] && set -- \"$@\" --set duration=1500ms --set warmup=500ms\nexec ./narrows \"$@\"";

fn blocks(kind: &str) -> Vec<&'static str> {
    let fenced = include_str!("../../../docs/tutorial.md").split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(kind)?.strip_prefix('\n')).collect()
}

fn every_command_works_and_prints_what_the_page_shows() -> Result<()> {
    let shop = Workshop::new()?;
    fs::create_dir(shop.path("bin"))?;
    fs::write(shop.path("bin/narrows"), SHORTENING)?;
    fs::set_permissions(shop.path("bin/narrows"), fs::Permissions::from_mode(0o755))?;
    // The first block installs narrows.
    let script = blocks("sh")[1..].concat();
    let mut command = Command::new("sh");
    command.args(["-ec", &script]).current_dir(shop.path("")).uid(NOBODY).gid(NOBODY);
    let [printed, _] = outputs(command.env("PATH", format!("{}:/usr/bin:/bin", shop.path("bin").display())))?;
    // Blocks of `text` are the same on every machine.
    for line in blocks("text").iter().flat_map(|block| block.lines()) {
        assert!(printed.lines().any(|printed| printed == line), "{line}\nis not in\n{printed}");
    }
    assert!(fs::read_to_string(shop.path("both.html"))?.contains("The lab: real Linux traffic"));
    Ok(())
}

//! `narrows schema` and `narrows generate`: what editors, shells and `man` are told.

use std::path::PathBuf;

use anyhow::Context;
use clap::{CommandFactory, Subcommand, ValueEnum};
use narrows_formats::RouterConfig;
use narrows_testbed::scenario::Scenario;
use schemars::generate::SchemaSettings;

use crate::Arguments;
use crate::output::print;

#[derive(Clone, Copy, ValueEnum)]
pub enum FileKind {
    /// For `narrows run`
    Router,
    /// For `narrows lab` and `narrows sim`
    Scenario,
}

#[derive(Subcommand)]
pub enum Product {
    /// Print a shell's completions
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write a man page for each command
    Man {
        /// Where to put them
        folder: PathBuf,
    },
}

pub fn schema(kind: FileKind) -> anyhow::Result<()> {
    // The draft that editors know best.
    let generator = SchemaSettings::draft07().into_generator();
    let schema = match kind {
        FileKind::Router => generator.into_root_schema_for::<RouterConfig>(),
        FileKind::Scenario => generator.into_root_schema_for::<Scenario>(),
    };
    print(serde_json::to_string_pretty(&schema)? + "\n")
}

pub fn generate(product: Product) -> anyhow::Result<()> {
    match product {
        Product::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "narrows", &mut script);
            print(String::from_utf8(script)?)
        }
        Product::Man { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Arguments::command(), &folder))
            .with_context(|| format!("cannot write to {}", folder.display())),
    }
}

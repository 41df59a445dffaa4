//! `narrows check`.

use std::path::Path;

use narrows_router::{RouterConfig, yaml};
use narrows_testbed::lab::Lab;
use narrows_testbed::results::labels;
use narrows_testbed::scenario::{Overrides, Plan};

use crate::output::print;

pub fn check(file: &Path) -> anyhow::Result<()> {
    let document = crate::scenario::open(file)?;
    let has = |key| document.get(key).is_some();
    if has("ports") || !["link", "flows", "duration", "vary"].into_iter().any(has) {
        let config = RouterConfig::from_document(&document)?.effective()?;
        let (settings, memory) = (yaml::to_string(&config)?, config.frame_memory()?);
        return print(format_args!("{settings}# Frames will take {memory} at a standard MTU.\n"));
    }
    let plan = Plan::new(&document, &Overrides::default(), Lab::check)?;
    for (case, label) in plan.cases.iter().zip(labels(plan.cases.iter().map(|case| &case.settings))) {
        if plan.cases.len() > 1 {
            print(format_args!("--- # {label}\n"))?;
        }
        print(yaml::to_string(&case.scenario)?)?;
    }
    Ok(())
}

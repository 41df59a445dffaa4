//! `narrows check`.

use std::collections::BTreeSet;
use std::path::Path;

use narrows_aqm::LinkConfig;
use narrows_formats::{RouterConfig, yaml};
use narrows_testbed::check_for_lab;
use narrows_testbed::results::labels;
use narrows_testbed::scenario::{Overrides, Plan};
use narrows_testbed::sim::Simulator;

use crate::output::{note, print};

pub fn check(file: &Path) -> anyhow::Result<()> {
    let document = crate::commands::scenario::open(file)?;
    crate::stability::warn(&document.doubts());
    let has = |key| document.get(key).is_some();
    if !has("ports") && (has("down") || has("up")) {
        return crate::commands::linux::check_links(file);
    }
    if has("senders") || has("receivers") {
        return crate::commands::linux::check_hosts(&document);
    }
    if has("ports") || !["link", "links", "flows", "duration", "vary"].into_iter().any(has) {
        let config = RouterConfig::from_document(&document)?.effective()?;
        crate::stability::warn(&crate::surprises::of_router(&config));
        let settings = yaml::to_string(&config)?;
        let (least, most) = config.host_memory()?.into_inner();
        let zero_copy = if most <= least { String::new() } else { format!(", or {most} in zero-copy") };
        print(settings)?;
        print_traces(&config.ports.0)?;
        return print(format_args!(
            "# Frames and the kernel will take {least}, at a standard MTU and one queue a port{zero_copy}.\n"
        ));
    }
    let plan = match [check_for_lab, Simulator::check]
        .map(|check| Plan::new(&document, &Overrides::default(), check))
    {
        [Err(error), Err(_)] => return Err(error.into()),
        [Ok(plan), Ok(_)] => plan,
        [Ok(plan), Err(_)] if plan.cases.iter().any(|case| case.scenario.runs_programs()) => {
            note(
                "this scenario runs programs, so only `narrows lab` can run it; read each `command` and `server` first",
            );
            plan
        }
        [Ok(plan), Err(error)] => {
            note(format_args!(
                "warning: only one of `lab` and `sim` can run this, and `sim` cannot: {error}"
            ));
            plan
        }
        [Err(error), Ok(plan)] => {
            note(format_args!(
                "warning: only one of `lab` and `sim` can run this, and `lab` cannot: {error}"
            ));
            plan
        }
    };
    crate::stability::warn_of_plan(&plan);
    let warnings = BTreeSet::from_iter(plan.cases.iter().flat_map(|case| case.scenario.warnings()));
    warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    for (case, label) in plan.cases.iter().zip(labels(plan.cases.iter().map(|case| &case.settings))) {
        if plan.cases.len() > 1 {
            print(format_args!("--- # {label}\n"))?;
        }
        print(yaml::to_string(&case.scenario)?)?;
        let reverse = case.scenario.reverse.iter().map(|link| ("reverse", link));
        let links = case.scenario.bottlenecks().into_iter().chain(reverse);
        print_traces(&Vec::from_iter(links.map(|(name, link)| (name.to_owned(), link.clone()))))?;
        if case.scenario.uses_offloads() {
            print("# The lab will use offloads.\n")?;
        }
    }
    Ok(())
}

/// How each trace was read, since its content decides that.
pub fn describe_traces(links: &[(String, LinkConfig)]) -> Vec<String> {
    let of_link = |(name, link): &(String, LinkConfig)| {
        Vec::from_iter(
            link.traces()
                .map(|trace| format!("A trace of `{}` is {}.", name.escape_debug(), trace.describe())),
        )
    };
    links.iter().flat_map(of_link).collect()
}

pub fn print_traces(links: &[(String, LinkConfig)]) -> anyhow::Result<()> {
    describe_traces(links).iter().try_for_each(|line| print(format_args!("# {line}\n")))
}

//! Configurations and scenarios. Any that names a trace is passed over, so that no file is opened.
#![no_main]

mod exercise;

use narrows_router::RouterConfig;
use narrows_router::yaml::Document;
use narrows_testbed::scenario::{Overrides, Plan};
use narrows_testbed::sim::Simulator;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(document) = Document::parse("fuzzed", text) else { return };
    if document.to_json().to_string().to_lowercase().contains("trace") {
        return;
    }
    if let Ok(config) = RouterConfig::from_document(&document) {
        config.ports.0.iter().for_each(|(_, link)| exercise::exercise(link));
    }
    if let Ok(plan) = Plan::new(&document, &Overrides::default(), Simulator::check) {
        exercise::exercise(&plan.cases[0].scenario.link);
    }
});

//! Mahimahi traces, and links that follow them.
#![no_main]

mod exercise;

use narrows_aqm::{LinkConfig, Trace};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (mut config, mut trace) = (LinkConfig::default(), Trace::named("fuzzed"));
    if trace.load(text).is_ok() {
        (config.trace, config.aqm) = (Some(trace), "vrc".parse().ok());
        exercise::exercise(&config);
    }
});

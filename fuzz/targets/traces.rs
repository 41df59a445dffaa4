//! Traces in each format, and links that follow them.
#![no_main]

mod exercise;

use narrows_aqm::{Clock, LinkConfig, Trace};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (mut config, mut trace) = (LinkConfig::default(), Trace::named("fuzzed"));
    if trace.load(text).is_ok() {
        config.aqm = "vrc".parse().ok().filter(|_| trace.gives_rate());
        config.trace = Some(trace);
        config.clock = text.len().is_multiple_of(2).then_some(Clock::FirstPacket);
        config.repeat = text.len().is_multiple_of(5).then(|| "1min".parse().unwrap());
        exercise::exercise(&config);
    }
});

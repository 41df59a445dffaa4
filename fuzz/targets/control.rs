//! Requests on the control socket, and the edits that they ask for.
#![no_main]

use narrows_router::RouterConfig;
use narrows_router::telemetry::control::{self, Request};
use narrows_router::yaml::Document;

const CONFIG: &str =
    "ports: { a: , b: { rate: 10mbit, aqm: { kind: pi }, schedule: [{ at: 1s, rate: 5mbit }] } }";

libfuzzer_sys::fuzz_target!(|line: &[u8]| {
    let Ok(Request::Set { port, settings }) = control::read_line(line) else { return };
    let edited = Document::parse("fuzzed", CONFIG)
        .and_then(|document| control::edited(&document, &["ports", &port], &settings));
    // A trace would open a file.
    if let Some(document) =
        edited.ok().filter(|document| !document.to_json().to_string().to_lowercase().contains("trace"))
    {
        let _ = RouterConfig::from_document(&document);
    }
});

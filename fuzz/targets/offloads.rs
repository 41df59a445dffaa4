//! Cutting and merging. The input is a virtio-net header and its packet.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| narrows_router::fuzzing::cut_and_merge(bytes).unwrap());

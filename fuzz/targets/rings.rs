//! A vhost-user port's rings. The input is the guest's memory.
#![no_main]

libfuzzer_sys::fuzz_target!(|memory: &[u8]| {
    narrows_router::fuzzing::echo(memory, memory.len().is_multiple_of(2)).unwrap();
});

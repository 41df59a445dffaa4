//! Tests on real interfaces, each in namespaces of its own.
//!
//! Without root they are reported as ignored, except under `CI=true`, where they run and so fail.

mod bad_guests;
mod bench;
mod control;
mod drivers;
mod faults;
mod forwarding;
mod hosts;
mod impairments;
mod lab;
mod lifecycle;
mod offloads;
mod outside;
mod programs;
mod queues;
mod recording;
mod report;
mod routing;
mod shell;
mod support;
mod taps;
mod tutorial;
mod vhost_user;

use libtest_mimic::{Arguments, Trial};

type Test = (&'static str, fn() -> anyhow::Result<()>);

/// Lists test functions with their names.
macro_rules! tests {
    ($($test:ident),* $(,)?) => {
        pub const TESTS: &[crate::Test] = &[$((concat!(module_path!(), "::", stringify!($test)), $test)),*];
    };
}
use tests;

fn main() -> std::process::ExitCode {
    let mut arguments = Arguments::from_args();
    // Each router takes a core.
    arguments.test_threads = Some(1);
    let is_skipped = !nix::unistd::geteuid().is_root() && std::env::var("CI").as_deref() != Ok("true");
    if is_skipped {
        eprintln!("Skipping the tests on real interfaces: they need root.");
    }
    let trial = |(name, test): Test| {
        // Only a debug build can be told to crash.
        let needs_debug_build = name.ends_with("the_death_of_any_thread_ends_the_process");
        Trial::test(name, move || test().map_err(|error| format!("{error:#}").into()))
            .with_ignored_flag(is_skipped || (needs_debug_build && !cfg!(debug_assertions)))
    };
    let all = [
        forwarding::TESTS,
        lifecycle::TESTS,
        routing::TESTS,
        queues::TESTS,
        drivers::TESTS,
        taps::TESTS,
        offloads::TESTS,
        vhost_user::TESTS,
        bad_guests::TESTS,
        faults::TESTS,
        control::TESTS,
        recording::TESTS,
        lab::TESTS,
        programs::TESTS,
        hosts::TESTS,
        report::TESTS,
        tutorial::TESTS,
        shell::TESTS,
        outside::TESTS,
        impairments::TESTS,
        bench::TESTS,
    ]
    .concat();
    libtest_mimic::run(&arguments, all.into_iter().map(trial).collect()).exit_code()
}

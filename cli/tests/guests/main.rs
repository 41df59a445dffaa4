//! Tests in QEMU guests, in software emulation. `scripts/test-nics` and `scripts/test-vm` run them, as root.

mod dctcp;
mod guest;
mod hosts;
mod image;
mod memory;
mod nics;
mod rig;
mod service;
#[allow(dead_code, reason = "the tests on real interfaces use the rest")]
#[path = "../wire/support.rs"]
mod support;
mod tap;
mod traffic;
mod vhost_user;

use libtest_mimic::{Arguments, Trial};

fn trial(name: String, test: impl FnOnce() -> anyhow::Result<()> + Send + 'static) -> Trial {
    Trial::test(name, move || test().map_err(|error| format!("{error:#}").into()))
}

fn main() -> std::process::ExitCode {
    let mut arguments = Arguments::from_args();
    // Each guest takes two cores.
    arguments.test_threads = Some(1);
    let trials = [
        nics::trials(),
        memory::trials(),
        service::trials(),
        tap::trials(),
        vhost_user::trials(),
        hosts::trials(),
        dctcp::trials(),
    ];
    libtest_mimic::run(&arguments, trials.into_iter().flatten().collect()).exit_code()
}

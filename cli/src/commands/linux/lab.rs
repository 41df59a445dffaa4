//! `narrows lab`.

use std::num::NonZeroUsize;

use narrows_router::Driver;
use narrows_testbed::lab::Lab;

use crate::commands::sweep::{Arguments, Pacing};
use crate::output::note;

pub fn lab(arguments: &Arguments) -> anyhow::Result<()> {
    let Some(plan) = arguments.plan(Lab::check)? else { return Ok(()) };
    let lab = Lab::new(crate::interruption()?)?;
    plan.cases.iter().try_for_each(|case| lab.check_host(&case.scenario))?;
    let pacing = Pacing { engine: Lab::ENGINE, threads: NonZeroUsize::MIN, is_real_time: true };
    let offloading = plan.cases.iter().filter(|case| case.scenario.uses_offloads()).count();
    arguments.run(&plan, &lab, pacing, || {
        announce(&lab, offloading == plan.cases.len());
        if (1..plan.cases.len()).contains(&offloading) {
            note(format_args!(
                "{offloading} of the {} cases use offloads, on packet sockets; to run all alike, set `offloads`",
                plan.cases.len()
            ));
        }
    })
}

pub fn announce(lab: &Lab, offloads: bool) {
    match (lab.driver(), lab.is_rootless()) {
        (_, true) if offloads => {
            note("no privileges, so using a user namespace; with offloads, on packet sockets")
        }
        _ if offloads => note("using offloads, on packet sockets"),
        (Driver::Xdp, _) => note("using AF_XDP"),
        (_, true) => {
            note("no privileges, so using a user namespace and packet sockets, which are slower than AF_XDP")
        }
        (_, false) => note(format_args!(
            "using packet sockets, which are slower, because AF_XDP is not permitted here: {}",
            lab.xdp_obstacle().unwrap_or_default()
        )),
    }
}

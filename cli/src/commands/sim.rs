//! `narrows sim`.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;

use narrows_testbed::scenario::{Offloads, Plan};
use narrows_testbed::sim::Simulator;

use crate::commands::sweep::{self, Pacing};
use crate::note;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    sweep: sweep::Arguments,
    /// How many runs to make at once; by default, one for each core
    #[arg(long, short, value_name = "N")]
    jobs: Option<NonZeroUsize>,
}

pub fn sim(Arguments { sweep, jobs }: &Arguments) -> anyhow::Result<()> {
    let Some(plan) = sweep.plan(Simulator::check)? else { return Ok(()) };
    let threads = jobs.or(std::thread::available_parallelism().ok()).unwrap_or(NonZeroUsize::MIN);
    let pacing = Pacing { engine: Simulator::ENGINE, variant: "", threads, is_real_time: false };
    sweep.run(&plan, &Simulator::new(crate::interruption()?), pacing, || {
        name_stacks(&plan);
        if plan.cases.iter().any(|case| case.scenario.offloads == Some(Offloads::On)) {
            note("warning: the simulator ignores `offloads`; its senders always send single segments");
        }
    })
}

fn name_stacks(plan: &Plan) {
    let groups = plan.cases.iter().flat_map(|case| &case.scenario.flows);
    let names =
        groups.filter_map(|group| Some(format!("{} on the {} stack", group.tcp.as_ref()?, group.stack?)));
    let names = Vec::from_iter(BTreeSet::from_iter(names));
    if !names.is_empty() {
        note(format_args!("simulating {}", names.join(", ")));
    }
}

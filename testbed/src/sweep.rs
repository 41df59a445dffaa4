//! Makes a plan's runs one after another, and saves each as it ends.

use std::time::Duration;

use crate::results::{Folder, FolderError, Observation, Results, Run};
use crate::scenario::{Plan, Scenario};

/// A way to make a run.
pub trait Engine {
    /// Why the sweep cannot go on. A run that merely went wrong has faults in its observation.
    type Error: From<FolderError>;

    /// Runs a scenario once, telling `progress` how much of its time has passed.
    fn run(
        &mut self,
        scenario: &Scenario,
        seed: u64,
        progress: &(dyn Fn(Duration) + Sync),
    ) -> Result<Observation, Self::Error>;
}

/// How a sweep is going.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The run at this position in [`Plan::runs`] begins.
    Began(usize),
    /// This much scenario time is left in the whole sweep.
    Left(Duration),
    /// A run has ended and is saved.
    Ended(&'a Run),
}

/// Makes the runs that `results` does not have yet. After an error, `results` keeps those that ended.
pub fn sweep<E: Engine>(
    plan: &Plan,
    engine: &mut E,
    results: &mut Results,
    folder: Option<&Folder>,
    on_event: impl Fn(Event) + Sync,
) -> Result<(), E::Error> {
    let runs = plan.runs();
    for (position, &(case, seed)) in runs.iter().enumerate().skip(results.runs.len()) {
        let left: Duration =
            runs[position..].iter().map(|(case, _)| case.scenario.duration().duration()).sum();
        on_event(Event::Left(left));
        on_event(Event::Began(position));
        let seen =
            engine.run(&case.scenario, seed, &|passed| on_event(Event::Left(left.saturating_sub(passed))))?;
        let (run, series) = Run::assess(position + 1, case, seed, seen);
        results.push(run);
        folder.map_or(Ok(()), |folder| folder.save(results, &series))?;
        results.runs.last().into_iter().for_each(|run| on_event(Event::Ended(run)));
    }
    Ok(())
}

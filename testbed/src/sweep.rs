//! Makes a plan's runs, several at a time if asked, and saves them as they end.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

pub use crate::results::shard::Shard;
use crate::results::{Folder, FolderError, Observation, Results, Run};
use crate::scenario::{Case, Plan, Scenario};

/// The summary holds every run, so a fast sweep waits this many times as long as its last saving took.
const SAVING_RATIO: u32 = 20;

/// A way to make a run.
pub trait Engine: Sync {
    /// Why the sweep cannot go on. A run that merely went wrong has faults in its observation.
    type Error: From<FolderError> + Send;

    /// Runs a scenario once, telling `progress` how much of its time has passed.
    fn run(
        &self,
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
    /// A run has ended.
    Ended(&'a Run),
}

/// Makes the runs of its shard that `results` does not have yet, `threads` at a time. The results do not
/// depend on how many. After an error, `results` keeps those that ended.
pub fn sweep<E: Engine>(
    plan: &Plan,
    engine: &E,
    threads: NonZeroUsize,
    results: &mut Results,
    folder: Option<&Folder>,
    on_event: impl Fn(Event) + Sync,
) -> Result<(), E::Error> {
    let done: BTreeSet<_> = results.runs.iter().filter(|run| !run.cut_short).map(|run| run.number).collect();
    let is_wanted =
        |number: &usize| !done.contains(number) && results.shard.is_none_or(|shard| shard.has(*number));
    let wanted: Vec<_> = (1..).zip(plan.runs()).filter(|(number, _)| is_wanted(number)).collect();
    let millis = |time: Duration| time.as_millis() as u64;
    let left_ms =
        AtomicU64::new(wanted.iter().map(|(_, (case, _))| millis(case.scenario.duration().duration())).sum());
    let make = |&(number, (case, seed)): &(usize, (&Case, u64))| {
        let (duration, reported_ms) = (case.scenario.duration().duration(), AtomicU64::new(0));
        let progress = |passed: Duration| {
            let passed_ms = millis(passed.min(duration));
            let step_ms = passed_ms.saturating_sub(reported_ms.fetch_max(passed_ms, Relaxed));
            on_event(Event::Left(Duration::from_millis(left_ms.fetch_sub(step_ms, Relaxed) - step_ms)));
        };
        progress(Duration::ZERO);
        on_event(Event::Began(number - 1));
        let (run, series) = Run::assess(number, case, seed, engine.run(&case.scenario, seed, &progress)?);
        folder.map_or(Ok(()), |folder| folder.save_series(&run, &series))?;
        progress(duration);
        on_event(Event::Ended(&run));
        Ok(run)
    };

    let (next, (sender, ended)) = (AtomicUsize::new(0), mpsc::channel());
    let stop = || next.store(wanted.len(), Relaxed);
    thread::scope(|scope| {
        for sender in std::iter::repeat_n(sender, threads.get().min(wanted.len())) {
            let (make, next, wanted, stop) = (&make, &next, &wanted, &stop);
            scope.spawn(move || {
                while let Some(run) = wanted.get(next.fetch_add(1, Relaxed)) {
                    let _ = sender.send(make(run).inspect_err(|_| stop()));
                }
            });
        }
        gather(&ended, results, folder).inspect_err(|_| stop())
    })
}

/// Adds runs to `results` until no more can come, and gives the first error.
fn gather<E: From<FolderError>>(
    ended: &mpsc::Receiver<Result<Run, E>>,
    results: &mut Results,
    folder: Option<&Folder>,
) -> Result<(), E> {
    let (mut unsaved, mut failure, mut next_saving) = (Vec::new(), None, Instant::now());
    loop {
        let patience = if unsaved.is_empty() {
            Duration::MAX
        } else {
            next_saving.saturating_duration_since(Instant::now())
        };
        let news = ended.recv_timeout(patience);
        let is_over = matches!(news, Err(RecvTimeoutError::Disconnected));
        match news {
            Ok(Ok(run)) => unsaved.push(run),
            Ok(Err(error)) => failure = failure.or(Some(error)),
            Err(_) => {}
        }
        let began = Instant::now();
        if !unsaved.is_empty() && (is_over || began >= next_saving) {
            results.extend(unsaved.drain(..));
            folder.map_or(Ok(()), |folder| folder.save_summary(results))?;
            next_saving = Instant::now() + began.elapsed() * SAVING_RATIO;
        }
        if is_over {
            return failure.map_or(Ok(()), Err);
        }
    }
}

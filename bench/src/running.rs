//! Runs scenarios that are given as text.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use narrows_formats::yaml::Document;
use narrows_testbed::results::{Run, Series};
use narrows_testbed::scenario::{Case, Overrides, Plan};
use narrows_testbed::sweep::Engine;

/// The simulator or the lab.
pub trait Runner: Engine<Error: std::error::Error + Send + Sync + 'static> {}

impl<E: Engine<Error: std::error::Error + Send + Sync + 'static>> Runner for E {}

/// The first case of a scenario's text.
pub fn first_case(scenario: &str) -> anyhow::Result<Case> {
    let document = Document::parse("benchmark", scenario)?;
    Ok(Plan::new(&document, &Overrides::default(), |_| Ok(()))?.cases.remove(0))
}

/// Runs a case once.
pub fn run_seed(engine: &impl Runner, case: &Case, seed: u64) -> anyhow::Result<(Run, Series)> {
    Ok(Run::assess(1, case, seed, engine.run(&case.scenario, seed, &|_| {})?))
}

/// Maps `items` on every core, and keeps their order.
pub fn in_parallel<T: Sync, U: Send>(
    items: &[T],
    work: impl Fn(&T) -> anyhow::Result<U> + Sync,
) -> anyhow::Result<Vec<U>> {
    let next = AtomicUsize::new(0);
    let take = || {
        let index = next.fetch_add(1, Ordering::Relaxed);
        items.get(index).map(|item| (index, work(item)))
    };
    let cores = thread::available_parallelism()?.get();
    let mut done = thread::scope(|scope| {
        let threads =
            Vec::from_iter((0..cores).map(|_| scope.spawn(|| Vec::from_iter(std::iter::from_fn(take)))));
        let joined = threads.into_iter().map(|thread| thread.join());
        Vec::from_iter(joined.flat_map(|part| part.unwrap_or_else(|panic| std::panic::resume_unwind(panic))))
    });
    done.sort_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, result)| result).collect()
}

//! What `narrows lab` and `narrows sim` share.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use indicatif::{ProgressBar, ProgressStyle};
use narrows_testbed::report::{Breakdown, Report};
use narrows_testbed::results::{CaseSummary, Folder, FolderError, Metric, Results, labels};
use narrows_testbed::scenario::Plan;
use narrows_testbed::sweep::{Engine, Event, Shard, sweep};

use crate::commands::scenario::{self, Choice, EngineCheck};
use crate::output::{note, print};
use crate::table;

/// A longer table of groups or phases is left to the report.
const MOST_BREAKDOWN_ROWS: usize = 70;

#[derive(clap::Args)]
#[group(id = "sweep")]
pub struct Arguments {
    #[command(flatten)]
    choice: Choice,
    /// The folder for results, by default results/NAME. An unfinished sweep there is resumed
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Replace the results that the folder holds
    #[arg(long, requires = "out")]
    overwrite: bool,
    /// Make only the Ith run, from 1, and every Nth after it; `narrows report` merges such slices
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    /// List the built-in scenarios
    #[arg(long, exclusive = true)]
    list: bool,
    /// Print the scenario's file, for editing, instead of running it
    #[arg(long, conflicts_with_all = ["aqm", "set", "out"])]
    print: bool,
}

/// How an engine's runs go.
#[derive(Clone, Copy)]
pub struct Pacing<'a> {
    pub engine: &'static str,
    /// What else must be the same for a sweep to be resumed.
    pub variant: &'a str,
    pub threads: NonZeroUsize,
    /// Whether a run takes as long as its scenario says.
    pub is_real_time: bool,
}

impl Arguments {
    /// `None` if the arguments only asked for something to be printed, which is then done.
    pub fn plan(&self, check: EngineCheck) -> anyhow::Result<Option<Plan>> {
        if self.list {
            print(scenario::list(check)?).map(|()| None)
        } else if self.print {
            print(self.choice.document()?.source()).map(|()| None)
        } else {
            self.choice.plan(check).map(Some)
        }
    }

    pub fn run<E>(
        &self,
        plan: &Plan,
        engine: &E,
        pacing: Pacing,
        announce: impl FnOnce(),
    ) -> anyhow::Result<()>
    where
        E: Engine<Error: std::error::Error + Sync + 'static>,
    {
        let mut fresh = Results::new(plan, pacing.engine);
        fresh.shard = self.shard;
        fresh.fingerprint += pacing.variant;
        let (folder, mut results) = match &self.out {
            Some(path) => {
                Folder::claim(path, fresh, self.overwrite).map(|(folder, found)| (Some(folder), found))?
            }
            None if self.choice.scenario.is_none() && self.shard.is_none() => (None, fresh),
            None => claim_default_folder(&fresh).map(|(folder, found)| (Some(folder), found))?,
        };
        note(results.title.as_deref().unwrap_or(&results.name).replace(char::is_control, " "));
        announce();
        crate::stability::warn_of_plan(plan);
        if let done @ 1.. = results.runs.iter().filter(|run| !run.cut_short).count() {
            let planned = results.planned_runs;
            note(format_args!(
                "{done} of the {planned} runs are already done; `--overwrite` would make them again"
            ));
        }

        let progress = Progress::new(plan, pacing.is_real_time)?;
        let outcome =
            sweep(plan, engine, pacing.threads, &mut results, folder.as_ref(), |event| progress.show(&event));
        progress.bar.finish_and_clear();
        let was_cut_short = results.runs.iter().any(|run| run.cut_short);
        // The runs that finished are worth having, whatever ended the others.
        if !results.runs.is_empty() {
            print_summary(&results)?;
            if let Some(folder) = &folder {
                let page = folder.path().join(Folder::REPORT);
                Report::draw(&[folder.path().to_owned()])?.save(&page)?;
                let advice = if outcome.is_ok() && !was_cut_short {
                    ""
                } else {
                    "; the same command resumes the sweep"
                };
                note(format_args!("report: {}{advice}", page.display()));
            }
        }
        outcome?;
        anyhow::ensure!(!was_cut_short, "a host was lost during the sweep");
        Ok(())
    }
}

pub fn print_summary(results: &Results) -> anyhow::Result<()> {
    print(summary_table(results))?;
    if let [run] = &results.runs[..] {
        print(crate::queue_table::queue_table(
            run.named_links().map(|(name, link)| (name.to_owned(), link)),
        ))?;
    }
    let has_several_groups = results.runs.iter().any(|run| run.groups.len() > 1);
    let stacks =
        BTreeSet::from_iter(results.runs.iter().flat_map(|run| &run.groups).map(|group| &group.stack));
    let by_group = (has_several_groups || stacks.len() > 1).then(|| Breakdown::by_group(results));
    for Breakdown { header, rows } in by_group.into_iter().chain([Breakdown::by_phase(results)]) {
        if (1..=MOST_BREAKDOWN_ROWS).contains(&rows.len()) {
            print(format_args!("\n{}", table::render(&header, &rows)))?;
        }
    }
    if results.cases.iter().any(|case| case.runs > 1) {
        note("Means of the valid runs (of all, if none is valid), ± a 95% confidence interval.");
    }
    if let Some(run) = results.runs.first().filter(|run| run.links.len() > 1) {
        note(format_args!(
            "The delay, marks and drops of a case or a phase are those of `{}`; the report has every link.",
            run.link_names()[0]
        ));
    }
    Ok(())
}

/// `results/NAME`, or `NAME-2` and so on: the first that is free, or holds this sweep unfinished.
fn claim_default_folder(fresh: &Results) -> Result<(Folder, Results), FolderError> {
    let slice = fresh.shard.map(|shard| format!("-{shard}").replace('/', "-of-")).unwrap_or_default();
    let (base, mut number) = (format!("{}{slice}", fresh.name), 1);
    loop {
        let name = if number == 1 { base.clone() } else { format!("{base}-{number}") };
        match Folder::claim(&Path::new("results").join(name), fresh.clone(), false) {
            Ok((_, found)) if !found.runs.is_empty() && found.is_complete() => {}
            Err(FolderError::Occupied(_) | FolderError::InUse(_)) => {}
            outcome => return outcome,
        }
        number += 1;
    }
}

struct Progress {
    bar: ProgressBar,
    /// Each run's case and seed.
    names: Vec<String>,
    is_real_time: bool,
    left_s: AtomicU64,
}

impl Progress {
    fn new(plan: &Plan, is_real_time: bool) -> anyhow::Result<Self> {
        let (runs, labels) = (plan.runs(), labels(plan.cases.iter().map(|case| &case.settings)));
        let label_of = |settings| {
            plan.cases
                .iter()
                .zip(&labels)
                .find(|(case, _)| &case.settings == settings)
                .map_or("", |(_, label)| label)
        };
        let names =
            runs.iter().map(|(case, seed)| format!("{}, seed {seed}", label_of(&case.settings))).collect();
        let template = if is_real_time { "{bar:40} {msg}" } else { "{bar:40} {percent}%" };
        let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template(template)?);
        Ok(Self { bar, names, is_real_time, left_s: AtomicU64::new(0) })
    }

    fn show(&self, event: &Event) {
        let left = || match self.left_s.load(Ordering::Relaxed) {
            seconds @ ..60 => format!("{seconds} s left"),
            seconds => format!("{} min {} s left", seconds / 60, seconds % 60),
        };
        match event {
            Event::Left(time) => {
                self.left_s.store(time.as_secs(), Ordering::Relaxed);
                self.bar.set_message(left());
                let total_ms = self.bar.length().unwrap_or(0).max(time.as_millis() as u64);
                self.bar.set_length(total_ms);
                self.bar.set_position(total_ms - time.as_millis() as u64);
            }
            Event::Began(position) if self.is_real_time => {
                self.bar.suspend(|| {
                    note(format_args!(
                        "[{}/{}] {} ({})",
                        position + 1,
                        self.names.len(),
                        self.names[*position],
                        left()
                    ))
                });
            }
            Event::Ended(run) => self.bar.suspend(|| {
                // The first reason of an invalid run is one that makes it so.
                for (position, warning) in run.warnings.iter().enumerate() {
                    let kind = if position == 0 && !run.valid { "invalid run" } else { "warning" };
                    note(format_args!("{kind}: {}: {warning}", self.names[run.number - 1]));
                }
            }),
            _ => {}
        }
    }
}

fn summary_table(results: &Results) -> String {
    let varies_only_aqm = results.cases.iter().all(|case| case.settings.keys().eq(["link.aqm"]));
    let first = if varies_only_aqm { "AQM" } else { "Case" };
    let header = [
        first,
        "Goodput (Mbit/s)",
        "Queueing delay (ms)",
        "Deviation (ms)",
        "Marks (%)",
        "Drops (%)",
        "Valid",
    ];
    let row = |(case, label): (&CaseSummary, String)| {
        let figures = [
            (Metric::GOODPUT, 1.0, 2),
            (Metric::DELAY_MEAN, 1.0, 1),
            (Metric::DELAY_SD, 1.0, 1),
            (Metric::MARK_RATE, 100.0, 2),
            (Metric::DROP_RATE, 100.0, 2),
        ];
        let figures = figures.map(|(metric, scale, decimals)| case.show(metric.key, scale, decimals));
        [label].into_iter().chain(figures).chain([format!("{}/{}", case.valid_runs, case.runs)]).collect()
    };
    let rows = results.cases.iter().zip(labels(results.cases.iter().map(|case| &case.settings))).map(row);
    table::render(&header, &rows.collect::<Vec<_>>())
}

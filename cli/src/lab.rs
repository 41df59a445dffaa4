//! `narrows lab`.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use narrows_router::Driver;
use narrows_testbed::lab::Lab;
use narrows_testbed::report::Report;
use narrows_testbed::results::{CaseSummary, Folder, FolderError, Results, labels};
use narrows_testbed::scenario::Plan;
use narrows_testbed::sweep::{Event, sweep};

use crate::output::{note, print};
use crate::scenario::{self, Choice};
use crate::table;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    choice: Choice,
    /// The folder for results, by default results/NAME. An unfinished sweep there is resumed
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Replace the results that the folder holds
    #[arg(long, requires = "out")]
    overwrite: bool,
    /// List the built-in scenarios
    #[arg(long, exclusive = true)]
    list: bool,
    /// Print the scenario's file, for editing, instead of running it
    #[arg(long, conflicts_with_all = ["aqm", "set", "out"])]
    print: bool,
}

pub fn lab(arguments: &Arguments) -> anyhow::Result<()> {
    if arguments.list {
        return print(scenario::list()?);
    }
    if arguments.print {
        return print(arguments.choice.document()?.source());
    }
    let plan = arguments.choice.plan()?;
    let mut lab = Lab::new(crate::interruption()?)?;
    plan.cases.iter().try_for_each(|case| lab.check_host(&case.scenario))?;
    let fresh = Results::new(&plan, Lab::ENGINE);
    let (folder, mut results) = match (&arguments.out, &arguments.choice.scenario) {
        (Some(path), _) => {
            Folder::claim(path, fresh, arguments.overwrite).map(|(folder, found)| (Some(folder), found))?
        }
        (None, Some(_)) => claim_default_folder(&fresh).map(|(folder, found)| (Some(folder), found))?,
        (None, None) => (None, fresh),
    };
    note(results.title.as_deref().unwrap_or(&results.name).replace(char::is_control, " "));
    announce(&lab);
    if !results.runs.is_empty() {
        note(format_args!("{} of the {} runs are already done", results.runs.len(), results.planned_runs));
    }

    let progress = Progress::new(&plan)?;
    let outcome = sweep(&plan, &mut lab, &mut results, folder.as_ref(), |event| progress.show(&event));
    progress.bar.finish_and_clear();
    // The runs that finished are worth having, whatever ended the others.
    if !results.runs.is_empty() {
        print(summary_table(&results))?;
        if results.cases.iter().any(|case| case.runs > 1) {
            note("Means of the valid runs (of all, if none is valid), ± a 95% confidence interval.");
        }
        if let Some(folder) = &folder {
            let page = folder.path().join(Folder::REPORT);
            Report::draw(&[folder.path().to_owned()])?.save(&page)?;
            note(format_args!(
                "report: {}{}",
                page.display(),
                if outcome.is_ok() { "" } else { "; the same command resumes the sweep" }
            ));
        }
    }
    Ok(outcome?)
}

pub fn announce(lab: &Lab) {
    match (lab.driver(), lab.is_rootless()) {
        (Driver::Xdp, _) => note("using AF_XDP"),
        (_, true) => {
            note("no privileges, so using a user namespace and packet sockets, which are slower than AF_XDP")
        }
        (_, false) => note("AF_XDP is not permitted here, so using packet sockets, which are slower"),
    }
}

/// `results/NAME`, or `NAME-2` and so on: the first that is free, or holds this sweep unfinished.
fn claim_default_folder(fresh: &Results) -> Result<(Folder, Results), FolderError> {
    let mut number = 1;
    loop {
        let name = if number == 1 { fresh.name.clone() } else { format!("{}-{number}", fresh.name) };
        match Folder::claim(&Path::new("results").join(name), fresh.clone(), false) {
            Ok((_, found)) if found.runs.len() >= found.planned_runs => {}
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
    total: Duration,
    left_s: AtomicU64,
}

impl Progress {
    fn new(plan: &Plan) -> anyhow::Result<Self> {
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
        let total: Duration = runs.iter().map(|(case, _)| case.scenario.duration().duration()).sum();
        let bar = ProgressBar::new(total.as_millis() as u64)
            .with_style(ProgressStyle::with_template("{bar:40} {msg}")?);
        Ok(Self { bar, names, total, left_s: AtomicU64::new(0) })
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
                self.bar.set_position(self.total.saturating_sub(*time).as_millis() as u64);
            }
            Event::Began(position) => {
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
                    note(format_args!("{kind}: {warning}"));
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
            ("goodput_mbit_s", 1.0, 2),
            ("delay_mean_ms", 1.0, 1),
            ("delay_sd_ms", 1.0, 1),
            ("mark_rate", 100.0, 2),
            ("drop_rate", 100.0, 2),
        ];
        let figures = figures.map(|(metric, scale, decimals)| case.show(metric, scale, decimals));
        [label].into_iter().chain(figures).chain([format!("{}/{}", case.valid_runs, case.runs)]).collect()
    };
    let rows = results.cases.iter().zip(labels(results.cases.iter().map(|case| &case.settings))).map(row);
    table::render(&header, &rows.collect::<Vec<_>>())
}

//! One self-contained page from one or more folders of results.

mod breakdown;
mod chart;
mod columns;
mod comparison;
mod design;
mod explore;
mod html;
mod names;
mod over_time;
mod overview;
mod trade_off;

use std::path::{Path, PathBuf};

#[doc(hidden)]
pub use breakdown::Breakdown;
use chart::{Chart, Point};
#[doc(hidden)]
pub use design::trade_off_plot;
pub use design::{design_plot, scatter_plot};

use crate::results::{CaseSummary, FolderError, Merged, Run, write_atomically};

/// Later cases' plots over time start folded.
const OPEN_CASES: usize = 6;
/// A page of up to so many cases has more points in its interactive plots than in its SVGs, for zooming.
const MOST_DETAILED_CASES: usize = 30;
const DETAIL: f64 = 4.0;
const SIGNATURE: &str = "<!-- drawn by narrows -->\n";

/// One case of one folder.
struct Entry {
    /// Its folder, if the report has several, as the start of a label.
    origin: String,
    label: String,
    summary: CaseSummary,
    runs: Vec<Run>,
    /// From its first trusted run, as are the plots over time.
    delay_distribution: Vec<Point>,
    over_time: Vec<(&'static str, Chart)>,
    /// The same plots with [`DETAIL`], or none.
    detailed: Vec<(&'static str, Chart)>,
    /// From all its trusted runs.
    delay_and_goodput: Vec<Point>,
}

impl Entry {
    fn trusted_runs(&self) -> Vec<&Run> {
        CaseSummary::trusted(&self.runs.iter().collect::<Vec<_>>())
    }
}

fn entries(origin: &str, sweep: &Merged, is_detailed: bool) -> Result<Vec<Entry>, FolderError> {
    let (results, mut entries) = (&sweep.results, Vec::new());
    let settings = Vec::from_iter(results.cases.iter().map(|case| &case.settings));
    let scenario = &names::common_scenario(results.runs.iter().map(|run| &run.scenario));
    for (summary, label) in results.cases.iter().zip(names::case_names(&settings, scenario)) {
        let runs = results.runs_with(&summary.settings);
        let (mut delay_distribution, mut delay_and_goodput) = (Vec::new(), Vec::new());
        let (mut over_time, mut detailed) = (Vec::new(), Vec::new());
        for (position, run) in CaseSummary::trusted(&runs).into_iter().enumerate() {
            let series = sweep.series(run)?;
            delay_and_goodput.extend(trade_off::delay_and_goodput(run, &series));
            if position == 0 {
                delay_distribution =
                    series.delays.iter().map(|point| (point.delay_ms, point.percentile)).collect();
                over_time = over_time::charts(run, &series, 1.0);
                detailed = if is_detailed { over_time::charts(run, &series, DETAIL) } else { Vec::new() };
            }
        }
        let (origin, label, runs) =
            (origin.to_owned(), format!("{origin}{label}"), runs.into_iter().cloned().collect());
        entries.push(Entry {
            origin,
            label,
            summary: summary.clone(),
            runs,
            delay_distribution,
            over_time,
            detailed,
            delay_and_goodput,
        });
    }
    Ok(entries)
}

fn write(path: PathBuf, text: &str) -> Result<(), FolderError> {
    write_atomically(&path, text.as_bytes()).map_err(|error| FolderError::Unwritable(path, error))
}

/// A page, and its plots by their files' names.
#[derive(Debug, Default)]
pub struct Report {
    page: String,
    plots: Vec<(String, String)>,
}

impl Report {
    /// Draws the results in `folders`. The shards of a sweep are drawn as one.
    pub fn draw(folders: &[PathBuf]) -> Result<Self, FolderError> {
        Self::of(&Merged::open(folders)?)
    }

    /// Draws sweeps that are already open.
    pub fn of(sweeps: &[Merged]) -> Result<Self, FolderError> {
        let (mut all, mut titles) = (Vec::new(), Vec::new());
        let (mut body, mut sources) = ("<h2>What was run</h2>\n".to_owned(), String::new());
        let is_detailed =
            sweeps.iter().map(|sweep| sweep.results.cases.len()).sum::<usize>() <= MOST_DETAILED_CASES;
        for sweep in sweeps {
            let results = &sweep.results;
            let name = sweep.path().map_or_else(
                || format!("{} ({})", results.name, results.engine),
                |path| {
                    let others = sweeps.iter().filter_map(Merged::path);
                    let namesakes = others.filter(|other| other.file_name() == path.file_name()).count();
                    path.file_name()
                        .filter(|_| namesakes == 1)
                        .unwrap_or(path.as_os_str())
                        .display()
                        .to_string()
                },
            );
            let origin = if sweeps.len() > 1 { format!("{name}: ") } else { String::new() };
            all.extend(entries(&origin, sweep, is_detailed)?);
            body += &overview::overview(&origin, results);
            sources += &html::source(&origin, results);
            titles.push(results.title.as_deref().unwrap_or(&results.name));
        }
        titles.dedup();

        let mut report = Self::default();
        body += "<h2>Results</h2>\n";
        body += &match all.as_slice() {
            // A shell's two directions are equals.
            [Entry { runs, .. }] if runs.iter().all(|run| run.groups.is_empty()) => {
                String::from_iter(runs.iter().map(html::link_table))
            }
            _ => html::case_table(&all),
        };
        body += &(html::warnings(&all) + &html::breakdowns(&all) + &html::stability(&all));
        body += &report.side_by_side(&all);
        body += "<h2>Over time</h2>\n<p class=\"note with-scripts\" hidden>Drag across a plot to zoom all of them, and \
                 double-click to go back. Click a name in a legend to hide its series.</p>\n";
        for (position, entry) in all.iter().enumerate() {
            body += &report.case_over_time(position, entry);
        }
        report.page =
            html::page(&titles.join(" | "), &format!("{body}<h2>Source</h2>\n{sources}{}", explore::SCRIPTS));
        Ok(report)
    }

    /// The HTML.
    pub fn page(&self) -> &str {
        &self.page
    }

    /// Writes the page to `path`, with its plots beside it.
    pub fn save(&self, path: &Path) -> Result<(), FolderError> {
        write(path.to_owned(), &self.page)?;
        self.save_plots(path)
    }

    /// Writes the plots to a folder beside the page at `path`: `report-plots` for `report.html`.
    pub fn save_plots(&self, path: &Path) -> Result<(), FolderError> {
        let plots = path.with_file_name(format!("{}-plots", path.file_stem().unwrap_or_default().display()));
        // Plots of an earlier report would pass for this one's. Other files are the user's.
        let is_ours = |file: &PathBuf| {
            file.extension().is_some_and(|ending| ending == "svg")
                && std::fs::read_to_string(file).is_ok_and(|svg| svg.ends_with(SIGNATURE))
        };
        let old = std::fs::read_dir(&plots).into_iter().flatten().flatten().map(|entry| entry.path());
        old.filter(is_ours).for_each(|file| _ = std::fs::remove_file(file));
        self.plots.iter().try_for_each(|(name, svg)| write(plots.join(format!("{name}.svg")), svg))
    }

    /// Keeps its SVG for a file too. With `data`, the page's script makes it interactive.
    fn figure(&mut self, name: String, chart: &Chart, data: Option<String>) -> String {
        let Some(svg) = chart.to_svg().map(|svg| svg + SIGNATURE) else { return String::new() };
        let class = if data.is_some() { " class=\"over-time\"" } else { "" };
        let (label, data) = (html::escape(&chart.title), data.unwrap_or_default());
        let figure = format!("<figure{class} role=\"img\" aria-label=\"{label}\">{svg}{data}</figure>\n");
        self.plots.push((name, svg));
        figure
    }

    fn side_by_side(&mut self, entries: &[Entry]) -> String {
        let charts = comparison::charts(entries);
        let figures =
            String::from_iter(charts.iter().map(|(name, chart)| self.figure(name.clone(), chart, None)));
        if figures.is_empty() {
            return figures;
        }
        let method = match entries.iter().any(|entry| entry.runs.len() > 1) {
            true => {
                "An ellipse is drawn from one point for each run, and its marker is their median (RFC 7928, section 2.7). \
                     Whiskers are 95% confidence intervals."
            }
            false => {
                "There are no repeats, so an ellipse is drawn from one-second means, and a group or a phase is a single point."
            }
        };
        let has_ellipses = charts.iter().any(|(name, _)| name.contains("goodput-delay"));
        let note = if has_ellipses { html::note(method) } else { String::new() };
        format!("<h2>Side by side</h2>\n<div class=\"plots\">\n{figures}</div>\n{note}")
    }

    fn case_over_time(&mut self, position: usize, entry: &Entry) -> String {
        let Some(&run) = entry.trusted_runs().first() else { return String::new() };
        let mut figures = String::new();
        for (name, chart) in &entry.over_time {
            let finest =
                entry.detailed.iter().find(|(same, _)| same == name).map_or(chart, |(_, detailed)| detailed);
            let data = explore::data_element(finest, run.duration_s);
            figures += &self.figure(format!("case-{}-{name}", position + 1), chart, Some(data));
        }
        let bins = over_time::BINS * if entry.detailed.is_empty() { 1.0 } else { DETAIL };
        let warmup = if run.warmup_s > 0.0 {
            format!(" The first {} s are warm-up.", run.warmup_s)
        } else {
            String::new()
        };
        let note = html::note(&format!(
            "Run {}, seed {}.{warmup} Each point is a mean over at least {:.0} ms.",
            run.number,
            run.seed,
            (run.duration_s * 1e3 / bins).max(1.0)
        ));
        let tables = [
            html::link_table,
            html::queue_table,
            html::group_table,
            html::groups_in_phases,
            html::program_table,
        ];
        let tables = String::from_iter(tables.map(|table| table(run)));
        let plots = format!("<div class=\"plots\">\n{figures}</div>");
        let (state, plots) =
            if position < OPEN_CASES { (" open", plots) } else { ("", explore::deferred(&plots)) };
        let label = html::escape(&entry.label);
        format!("<details{state}><summary>{label}</summary>\n{note}{tables}{plots}\n</details>\n")
    }
}

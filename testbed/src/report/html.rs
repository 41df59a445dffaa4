//! The page's text and tables. Whatever came from a file passes through [`escape`].

use narrows_formats::Queues;

use super::Entry;
use super::breakdown::Breakdown;
use super::columns::COLUMNS;
use crate::results::{GroupResult, Results, Run, Times};
use crate::scenario::Role;

/// A longer table of groups starts folded.
const MOST_OPEN_ROWS: usize = 70;
/// A column with a longer cell is text, and wraps.
const LONGEST_UNWRAPPED: usize = 24;

pub(super) fn escape(text: &str) -> String {
    let pairs = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    pairs.iter().fold(text.to_owned(), |text, &(plain, escaped)| text.replace(plain, escaped))
}

pub(super) fn page(title: &str, body: &str) -> String {
    let (title, style) = (escape(title), include_str!("style.css"));
    // The policy keeps the page off the network, whatever its scripts are given.
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta http-equiv=\"Content-Security-Policy\" \
         content=\"default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:\">\n\
         <title>{title}</title>\n<style>\n{style}</style>\n</head>\n<body>\n<h1>{title}</h1>\n{body}</body>\n</html>\n"
    )
}

pub(super) fn note(text: &str) -> String {
    format!("<p class=\"note\">{}</p>\n", escape(text))
}

/// Columns that are empty are left out, and so is a table that has no other than its first.
fn table(header: impl Iterator<Item = String>, rows: impl Iterator<Item = Vec<String>>) -> String {
    let (header, rows) = (Vec::from_iter(header), Vec::from_iter(rows));
    let is_used = |&column: &usize| {
        rows.iter().any(|row| row.get(column).is_some_and(|cell| !["", "-"].contains(&cell.as_str())))
    };
    let used = Vec::from_iter((0..header.len()).filter(is_used));
    if used.len() < 2 {
        return String::new();
    }
    let is_prose = Vec::from_iter(
        used.iter().map(|&column| rows.iter().any(|row| row[column].chars().count() > LONGEST_UNWRAPPED)),
    );
    let row = |tag: &str, cells: &[String]| {
        let cell = |(&column, &is_prose): (&usize, &bool)| {
            let class = if is_prose { " class=\"prose\"" } else { "" };
            format!("<{tag}{class}>{}</{tag}>", escape(&cells[column]))
        };
        format!("<tr>{}</tr>\n", String::from_iter(used.iter().zip(&is_prose).map(cell)))
    };
    let body = String::from_iter(rows.iter().map(|cells| row("td", cells)));
    format!("<div class=\"scroll\"><table>\n{}{body}</table></div>\n", row("th", &header))
}

pub(super) fn case_table(entries: &[Entry]) -> String {
    let header = ["Case".to_owned(), "Valid runs".to_owned()]
        .into_iter()
        .chain(COLUMNS.iter().map(|column| column.heading()));
    let row = |Entry { label, summary, .. }: &Entry| {
        let figures =
            COLUMNS.iter().map(|column| summary.show(column.metric.key, column.scale, column.decimals));
        [label.clone(), format!("{} of {}", summary.valid_runs, summary.runs)]
            .into_iter()
            .chain(figures)
            .collect()
    };
    let any_run = |holds: fn(&Run) -> bool| entries.iter().flat_map(|entry| &entry.runs).any(holds);
    let notes = [
        (true, "Delay is the time spent in the queue."),
        (
            entries.iter().any(|entry| entry.runs.len() > 1),
            "Figures are means over the valid runs (or over all, if none is valid), ± a 95% confidence interval.",
        ),
        (any_run(|run| run.links.len() > 1), "Where there are several links, these are the first one's."),
    ];
    let notes = Vec::from_iter(notes.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text));
    table(header, entries.iter().map(row)) + &note(&notes.join(" "))
}

fn breakdown_table(Breakdown { header, rows }: Breakdown) -> String {
    table(header.into_iter().map(str::to_owned), rows.into_iter())
}

/// Each case's groups, and its phases if it has any.
pub(super) fn breakdowns(entries: &[Entry]) -> String {
    let cases = Vec::from_iter(entries.iter().map(|entry| (entry.label.clone(), entry.trusted_runs())));
    let meanings = "Ratio is a group's goodput per flow, divided by the first group's (RFC 7928, section 6.3). Delay is its mean \
                    queueing delay. The stack is the simulator's model of TCP, linux or ns2, or else the lab's real kernel.";
    let groups = Breakdown::of_groups(&cases);
    if groups.rows.is_empty() {
        return String::new();
    }
    let state = if groups.rows.len() <= MOST_OPEN_ROWS { " open" } else { "" };
    let mut html = format!(
        "<h2>By group</h2>\n<details{state}><summary>Each group of flows</summary>\n{}{}</details>\n",
        breakdown_table(groups),
        note(meanings)
    );
    let phases = Breakdown::of_phases(&cases);
    if !phases.rows.is_empty() {
        html += &format!("<h2>By phase</h2>\n{}", breakdown_table(phases));
    }
    html
}

/// Empty unless the run has phases.
pub(super) fn groups_in_phases(run: &Run) -> String {
    if run.phases.is_empty() {
        String::new()
    } else {
        breakdown_table(Breakdown::of_groups_in_phases(&[run]))
    }
}

/// Empty if no case has a loop that the fluid model can judge.
pub(super) fn stability(entries: &[Entry]) -> String {
    let header = [
        "Case",
        "Predicted",
        "Rightmost root (1/s)",
        "Peak sensitivity",
        "Runs that oscillated",
        "Periodicity (0 to 1)",
        "Caveats",
    ];
    let mut rows = Vec::new();
    for entry in entries {
        let runs = entry.trusted_runs();
        for (name, first) in runs.first().into_iter().flat_map(|run| &run.stability) {
            let seen: Vec<_> = runs.iter().filter_map(|run| run.stability.get(name)).collect();
            let [real, imaginary] = first.predicted.rightmost_root;
            rows.push(vec![
                if runs[0].links.is_empty() {
                    entry.label.clone()
                } else {
                    format!("{}: {name}", entry.label)
                },
                if first.predicted.stable { "stable" } else { "unstable" }.to_owned(),
                if [real, imaginary] == [0.0; 2] {
                    "-".to_owned()
                } else {
                    format!("{real:.3} ± {imaginary:.2}j")
                },
                first.predicted.peak_sensitivity.map_or("-".to_owned(), |peak| format!("{peak:.2}")),
                format!("{} of {}", seen.iter().filter(|run| run.oscillated).count(), seen.len()),
                format!("{:.2}", seen.iter().map(|run| run.periodicity).sum::<f64>() / seen.len() as f64),
                first.caveats.join("; "),
            ]);
        }
    }
    if rows.is_empty() {
        return String::new();
    }
    let method = "The prediction is the fluid model's, for Reno or for plants, with the fewest flows and the longest round trip in `expect`. \
                  Bottlenecks that share flows have one prediction, for the scenario's own groups. \
                  Periodicity is how closely the controlled queue repeated itself one cycle later; from 0.6 it counts as oscillation. \
                  A few flows can show that by their sawtooth alone.";
    format!(
        "<h2>Predicted and seen</h2>\n{}{}",
        table(header.into_iter().map(str::to_owned), rows.into_iter()),
        note(method)
    )
}

/// Empty unless the run has named links.
pub(super) fn link_table(run: &Run) -> String {
    let header = [
        "Link",
        "Utilisation (%)",
        "Mean queue (packets)",
        "Queue deviation (packets)",
        "Mean delay (ms)",
        "Marks (%)",
        "Drops (%)",
        "Carried (Mbit/s)",
    ];
    let row = |name: &str| {
        let link = run.links.get(name)?;
        let figures = [
            link.utilisation.map(|share| 100.0 * share),
            Some(link.queue_mean_packets),
            Some(link.queue_sd_packets),
            Some(link.delay_mean_ms),
            Some(100.0 * link.mark_rate),
            Some(100.0 * link.drop_rate),
            Some(link.throughput_mbit_s),
        ];
        let cells = figures.map(|figure| figure.map_or("-".to_owned(), |figure| format!("{figure:.2}")));
        Some([name.to_owned()].into_iter().chain(cells).collect())
    };
    if run.links.is_empty() {
        String::new()
    } else {
        table(header.into_iter().map(str::to_owned), run.link_names().into_iter().filter_map(row))
    }
}

/// Empty unless one of the run's links has two queues.
pub(super) fn queue_table(run: &Run) -> String {
    let header = ["Queue", "Sent", "Mean delay (ms)", "99th percentile (ms)", "Marked", "Dropped"];
    let mut rows = Vec::new();
    for (link, statistics) in run.named_links() {
        rows.extend(statistics.queues.iter().flat_map(Queues::named).map(|(name, queue)| {
            let [mean, p99] =
                [queue.delay_mean_ms, queue.delay_p99_ms].map(|delay_ms| format!("{delay_ms:.2}"));
            vec![
                format!("{link}: {name}"),
                queue.sent.to_string(),
                mean,
                p99,
                queue.marked.to_string(),
                queue.dropped.total().to_string(),
            ]
        }));
    }
    if rows.is_empty() {
        String::new()
    } else {
        table(header.into_iter().map(str::to_owned), rows.into_iter())
    }
}

pub(super) fn group_table(run: &Run) -> String {
    let header = [
        "Flows",
        "Goodput (Mbit/s)",
        "Probe, least (ms)",
        "Probe, median (ms)",
        "Probe, p99 (ms)",
        "Probes lost (%)",
        "Transfer, median (ms)",
        "Transfer, p99 (ms)",
    ];
    let row = |group: &GroupResult| {
        let shown = |value: Option<f64>| value.map_or_else(|| "-".to_owned(), |value| format!("{value:.1}"));
        let of = |times: &Option<Times>, pick: fn(&Times) -> f64| shown(times.as_ref().map(pick));
        vec![
            group.name.clone(),
            format!("{:.2}", group.goodput_mbit_s),
            of(&group.probe, |times| times.min_ms),
            of(&group.probe, |times| times.p50_ms),
            of(&group.probe, |times| times.p99_ms),
            shown(group.probe_loss_rate.map(|share| 100.0 * share)),
            of(&group.transfers, |times| times.p50_ms),
            of(&group.transfers, |times| times.p99_ms),
        ]
    };
    table(header.into_iter().map(str::to_owned), run.groups.iter().map(row))
}

/// Empty unless the run has a `command`.
pub(super) fn program_table(run: &Run) -> String {
    let mut rows = Vec::new();
    for (index, flow) in run.flows.iter().enumerate() {
        let name = run.groups.get(flow.group).map(|group| group.name.clone()).unwrap_or_default();
        rows.extend(flow.programs.iter().map(|program| {
            let key = if program.role == Role::Client { "command" } else { "server" };
            let line = run.scenario["flows"][flow.group][key].as_str().unwrap_or_default();
            let ending = match program.status {
                _ if program.stopped => "ran until its stop".to_owned(),
                Some(status) => format!("status {status}"),
                None => "never ran".to_owned(),
            };
            vec![
                format!("{name}, flow {index}: {}", program.role.name()),
                line.to_owned(),
                ending,
                program.output.clone(),
            ]
        }));
    }
    table(["Program", "Command", "Ending", "Output"].into_iter().map(str::to_owned), rows.into_iter())
}

pub(super) fn warnings(entries: &[Entry]) -> String {
    let runs = entries.iter().flat_map(|entry| entry.runs.iter().map(move |run| (entry, run)));
    let item = |(entry, run): (&Entry, &Run)| {
        let verdict = if run.valid { "" } else { "<span class=\"invalid\">Invalid.</span> " };
        let text = escape(&format!("{}, seed {}: {}", entry.label, run.seed, run.warnings.join(". ")));
        format!("<li>{verdict}{text}</li>\n")
    };
    let items: String = runs.filter(|(_, run)| !run.valid || !run.warnings.is_empty()).map(item).collect();
    if items.is_empty() { String::new() } else { format!("<h2>Warnings</h2>\n<ul>\n{items}</ul>\n") }
}

pub(super) fn source(origin: &str, results: &Results) -> String {
    let heading = escape(&format!("{origin}{}, as written", results.name));
    format!("<details><summary>{heading}</summary><pre>{}</pre></details>\n", escape(&results.source))
}

//! Plots that set cases side by side.

use narrows_aqm::units::{QueueLength, Rate, Span};
use serde_json::{Map, Value};

use super::Entry;
use super::chart::{BLACK_INK, Chart, Curve, MOST_CASES, MOST_CURVES};
use super::columns::COLUMNS;
use super::names::{case_names, common_scenario, key_name};
use super::trade_off;
use crate::results::{Estimate, GroupResult, Metric};

const PERCENT: &str = " (%)";

/// The plots, each with a name for its file.
pub(super) fn charts(entries: &[Entry]) -> Vec<(String, Chart)> {
    let mut charts = Vec::new();
    for (page, members) in (1..).zip(pages(entries)) {
        let distributions = members
            .iter()
            .enumerate()
            .map(|(colour, entry)| Curve::of_case(&entry.label, colour, entry.delay_distribution.clone()));
        let chart = Chart::new(
            "Distribution of delay",
            "Queueing delay (ms)",
            "Packets (%)",
            distributions.collect(),
        );
        charts.push((format!("delay-cdf-{page}"), chart));
        charts.extend(
            trade_off::charts(&members).into_iter().map(|(name, chart)| (format!("{name}-{page}"), chart)),
        );
    }
    let fairness = entries
        .iter()
        .filter_map(|entry| Some((entry.label.clone(), entry.summary.estimate(Metric::JAIN_INDEX)?)));
    charts.push(("jain-index".to_owned(), by_row("Fairness", "Jain's index (0 to 1)", fairness)));
    charts.push((
        "completion-times".to_owned(),
        by_row("Short transfers", "Median completion time (ms)", entries.iter().flat_map(completion_times)),
    ));
    charts.extend(over_varied_keys(entries));
    charts.retain(|(_, chart)| !chart.is_blank());
    charts
}

/// As many cases as one plot can hold. If there are more, those that differ only in AQM stay together.
fn pages(entries: &[Entry]) -> Vec<Vec<&Entry>> {
    let same_page =
        |entry: &Entry| (entries.len() > MOST_CURVES).then(|| without(&entry.summary.settings, "link.aqm"));
    let groups = grouped(entries.iter(), same_page);
    let groups = if groups.len() == entries.len() { vec![entries.iter().collect()] } else { groups };
    groups.iter().flat_map(|members| members.chunks(MOST_CASES)).map(<[_]>::to_vec).collect()
}

fn grouped<'a, K: PartialEq>(
    entries: impl Iterator<Item = &'a Entry>,
    key_of: impl Fn(&Entry) -> K,
) -> Vec<Vec<&'a Entry>> {
    let mut groups: Vec<(K, Vec<&Entry>)> = Vec::new();
    for entry in entries {
        let key = key_of(entry);
        match groups.iter_mut().find(|(known, _)| *known == key) {
            Some((_, members)) => members.push(entry),
            None => groups.push((key, vec![entry])),
        }
    }
    groups.into_iter().map(|(_, members)| members).collect()
}

fn without(settings: &Map<String, Value>, key: &str) -> Map<String, Value> {
    let mut rest = settings.clone();
    rest.shift_remove(key);
    rest
}

fn completion_times(entry: &Entry) -> Vec<(String, Estimate)> {
    let groups = entry.runs.first().into_iter().flat_map(|run| run.groups.iter().enumerate());
    let row = |(position, group): (usize, &GroupResult)| {
        let medians = entry
            .trusted_runs()
            .into_iter()
            .filter_map(|run| Some(run.groups.get(position)?.transfers.as_ref()?.p50_ms));
        Some((format!("{}: {}", entry.label, group.name), Estimate::of(&medians.collect::<Vec<_>>())?))
    };
    groups.filter_map(row).collect()
}

fn by_row(title: &str, x_label: &str, rows: impl Iterator<Item = (String, Estimate)>) -> Chart {
    let (mut curve, mut names) = (Curve::default(), Vec::new());
    for (name, Estimate { mean, ci95 }) in rows {
        let y = -(names.len() as f64);
        curve.markers.push((mean, y));
        curve.lines.extend(ci95.map(|half| vec![(mean - half, y), (mean + half, y)]));
        names.push(name);
    }
    Chart { rows: names, ..Chart::new(title, x_label, "", vec![curve]) }
}

/// A setting as a number, with its unit.
fn quantity(value: &Value) -> Option<(f64, &'static str)> {
    let Some(text) = value.as_str() else { return Some((value.as_f64()?, "")) };
    let rate = || Some((text.parse::<Rate>().ok()?.bits_per_s() / 1e6, " (Mbit/s)"));
    let time = || Some((text.parse::<Span>().ok()?.seconds() * 1e3, " (ms)"));
    let length = || match text.parse().ok()? {
        QueueLength::Packets(packets) => Some((packets, " (packets)")),
        QueueLength::Bytes(size) => Some((size.bytes() as f64, " (bytes)")),
        _ => None,
    };
    rate()
        .or_else(time)
        .or_else(length)
        .or_else(|| Some((text.strip_suffix('%')?.trim().parse().ok()?, PERCENT)))
}

/// For each varied key whose values are quantities: each figure against it, a curve for each of the rest.
fn over_varied_keys(entries: &[Entry]) -> Vec<(String, Chart)> {
    let mut keys: Vec<_> = entries.iter().flat_map(|entry| entry.summary.settings.keys()).collect();
    keys.sort();
    keys.dedup();
    let mut charts = Vec::new();
    for (number, key) in (1..).zip(keys) {
        let as_written = |entry: &Entry| quantity(entry.summary.settings.get(key)?);
        let has_percentages = entries.iter().filter_map(as_written).any(|x| x.1 == PERCENT);
        let x_of = |entry: &Entry| match as_written(entry)? {
            (share, "") if has_percentages => Some((100.0 * share, PERCENT)),
            x => Some(x),
        };
        let Some((_, unit)) = entries.iter().find_map(x_of) else { continue };
        let on_axis = entries.iter().filter(|entry| x_of(entry).is_some_and(|x| x.1 == unit));
        let mut groups =
            grouped(on_axis, |entry| (entry.origin.clone(), without(&entry.summary.settings, key)));
        groups.retain(|members| members.len() > 1);
        let rest: Vec<_> = groups.iter().map(|members| without(&members[0].summary.settings, key)).collect();
        let scenario =
            &common_scenario(entries.iter().flat_map(|entry| &entry.runs).map(|run| &run.scenario));
        let x_label = key_name(key, scenario) + unit;
        let groups: Vec<_> = groups.iter().zip(case_names(&Vec::from_iter(&rest), scenario)).collect();
        for (position, (members, label)) in (1..).zip(&groups) {
            let title = if groups.len() > 1 {
                format!("{}{label}", members[0].origin)
            } else {
                "Goodput by group".to_owned()
            };
            let curves = goodput_by_group(members, |entry| Some(x_of(entry)?.0));
            let chart = Chart::new(&title, &x_label, "Goodput (Mbit/s)", curves);
            charts.push((format!("key-{number}-groups-{position}"), chart));
        }
        for (page, groups) in (1..).zip(groups.chunks(MOST_CURVES)) {
            for column in COLUMNS.iter().filter(|column| column.is_plotted) {
                let curve = |(colour, (members, label)): (usize, &(&Vec<&Entry>, String))| {
                    let points = members
                        .iter()
                        .filter_map(|entry| Some((x_of(entry)?.0, entry.summary.estimate(column.metric)?)));
                    let label = if rest[0].is_empty() { "" } else { label };
                    with_whiskers(
                        format!("{}{label}", members[0].origin).trim_end_matches(": "),
                        colour,
                        points.collect(),
                        column.scale,
                    )
                };
                let chart = Chart::new(
                    column.name,
                    &x_label,
                    &column.heading(),
                    groups.iter().enumerate().map(curve).collect(),
                );
                charts.push((
                    format!("key-{number}-{}-{page}", column.metric.key),
                    Chart { is_zoomed: column.metric.key == "goodput_mbit_s", ..chart },
                ));
            }
        }
    }
    charts
}

/// A curve for each group of flows, if there are several and one plot can hold them.
fn goodput_by_group(entries: &[&Entry], x_of: impl Fn(&Entry) -> Option<f64>) -> Vec<Curve> {
    let groups = entries.iter().find_map(|entry| entry.runs.first()).map_or(&[][..], |run| &run.groups);
    let curve = |(position, group): (usize, &GroupResult)| {
        let point = |entry: &&Entry| {
            let runs = entry.trusted_runs().into_iter();
            let goodputs =
                Vec::from_iter(runs.filter_map(|run| Some(run.groups.get(position)?.goodput_mbit_s)));
            Some((x_of(entry)?, Estimate::of(&goodputs)?))
        };
        with_whiskers(&group.name, position, entries.iter().filter_map(point).collect(), 1.0)
    };
    groups.iter().enumerate().filter(|_| (2..=BLACK_INK).contains(&groups.len())).map(curve).collect()
}

fn with_whiskers(label: &str, colour: usize, mut points: Vec<(f64, Estimate)>, scale: f64) -> Curve {
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    let means: Vec<_> = points.iter().map(|(x, estimate)| (*x, estimate.mean * scale)).collect();
    let mut curve = Curve { markers: means.clone(), ..Curve::line(label, colour, means) };
    let whisker = |&(x, Estimate { mean, ci95 }): &(f64, Estimate)| {
        Some(vec![(x, (mean - ci95?) * scale), (x, (mean + ci95?) * scale)])
    };
    curve.lines.extend(points.iter().filter_map(whisker));
    curve
}

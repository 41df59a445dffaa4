//! Plots that set cases side by side.

use std::f64::consts::TAU;

use narrows_aqm::units::{QueueLength, Rate, Span};
use serde_json::{Map, Value};

use super::Entry;
use super::chart::{Chart, Curve, MOST_CURVES, Point};
use super::columns::COLUMNS;
use super::over_time::{binned, goodput, is_forward, link_values};
use crate::results::{Estimate, Metric, Run, Series, labels};

const PERCENT: &str = " (%)";

/// Mean delay and goodput in each second after the warm-up: the samples of RFC 7928, section 2.7.
pub(super) fn delay_and_goodput(run: &Run, series: &Series) -> Vec<Point> {
    let port = run.link_names()[0];
    let per_second = |points: &mut dyn Iterator<Item = Point>| binned(points, 1.0);
    let delay_sums = per_second(&mut link_values(series, port, |sample| {
        Some(sample.delay_mean_ms.unwrap_or(0.0) * sample.sent as f64)
    }));
    let packets = per_second(&mut link_values(series, port, |sample| Some(sample.sent as f64)));
    let goodputs = per_second(&mut goodput(series, |flow| is_forward(run, flow)));
    let seconds = goodputs.into_iter().filter(|&(second, _)| second as f64 >= run.warmup_s);
    seconds
        .filter_map(|(second, goodput)| {
            Some((delay_sums.get(&second)? / packets.get(&second).filter(|&&count| count > 0.0)?, goodput))
        })
        .collect()
}

/// The points' mean, and the ellipse one standard deviation from it in every direction.
fn ellipse(points: &[Point]) -> Option<(Point, Vec<Point>)> {
    let mean = |of: &dyn Fn(&Point) -> f64| points.iter().map(of).sum::<f64>() / points.len() as f64;
    points.first()?;
    let (x, y) = (mean(&|point| point.0), mean(&|point| point.1));
    let (xx, xy, yy) =
        (mean(&|p| (p.0 - x).powi(2)), mean(&|p| (p.0 - x) * (p.1 - y)), mean(&|p| (p.1 - y).powi(2)));
    // The Cholesky factor of the covariance maps the unit circle to the ellipse.
    let across = xx.sqrt();
    let tilt = if across > 0.0 { xy / across } else { 0.0 };
    let up = (yy - tilt * tilt).max(0.0).sqrt();
    let outline = (0..=72).map(|step| (TAU * f64::from(step) / 72.0).sin_cos());
    Some(((x, y), outline.map(|(sin, cos)| (x + across * cos, y + tilt * cos + up * sin)).collect()))
}

/// The plots, each with a name for its file.
pub(super) fn charts(entries: &[Entry]) -> Vec<(String, Chart)> {
    let mut charts = Vec::new();
    for (page, members) in (1..).zip(pages(entries)) {
        let distributions = members
            .iter()
            .enumerate()
            .map(|(colour, entry)| Curve::line(&entry.label, colour, entry.delay_distribution.clone()));
        let chart = Chart::new(
            "Distribution of delay",
            "Queueing delay (ms)",
            "Packets (%)",
            distributions.collect(),
        );
        charts.push((format!("delay-cdf-{page}"), chart));
        let ellipses = members.iter().enumerate().filter_map(|(colour, entry)| {
            let (centre, outline) = ellipse(&entry.delay_and_goodput)?;
            Some(Curve { markers: vec![centre], ..Curve::line(&entry.label, colour, outline) })
        });
        let chart = Chart::new(
            "Goodput against delay, with 1σ ellipses",
            "Queueing delay (ms)",
            "Goodput (Mbit/s)",
            ellipses.collect(),
        );
        charts.push((format!("goodput-delay-{page}"), Chart { is_zoomed: true, ..chart }));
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
    charts
}

/// As many cases as one plot can hold. If there are more, those that differ only in AQM stay together.
fn pages(entries: &[Entry]) -> Vec<Vec<&Entry>> {
    let same_page =
        |entry: &Entry| (entries.len() > MOST_CURVES).then(|| without(&entry.summary.settings, "link.aqm"));
    let groups = grouped(entries.iter(), same_page);
    let groups = if groups.len() == entries.len() { vec![entries.iter().collect()] } else { groups };
    groups.iter().flat_map(|members| members.chunks(MOST_CURVES)).map(<[_]>::to_vec).collect()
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
    let row = |(position, group): (usize, &crate::results::GroupResult)| {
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
        let groups: Vec<_> = groups.iter().zip(labels(rest.iter())).collect();
        for (page, groups) in (1..).zip(groups.chunks(MOST_CURVES)) {
            for column in COLUMNS.iter().filter(|column| column.is_plotted) {
                let curve = |(colour, (members, label)): (usize, &(&Vec<&Entry>, String))| {
                    let points = members
                        .iter()
                        .filter_map(|entry| Some((x_of(entry)?.0, entry.summary.estimate(column.metric)?)));
                    with_whiskers(
                        &format!("{}{label}", members[0].origin),
                        colour,
                        points.collect(),
                        column.scale,
                    )
                };
                let chart = Chart::new(
                    column.name,
                    &format!("{key}{unit}"),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_point_of_an_ellipse_is_one_deviation_out() {
        // The covariance is [[2.5, 2], [2, 2.5]], whose inverse is [[2.5, −2], [−2, 2.5]]/2.25.
        let (centre, outline) = ellipse(&[(12.0, 21.0), (8.0, 19.0), (11.0, 22.0), (9.0, 18.0)]).unwrap();
        assert_eq!(centre, (10.0, 20.0));
        for (x, y) in outline.into_iter().map(|(x, y)| (x - 10.0, y - 20.0)) {
            assert!(((2.5 * x * x - 4.0 * x * y + 2.5 * y * y) / 2.25 - 1.0).abs() < 1e-9);
        }
    }
}

//! Goodput against delay: the graph of RFC 7928, section 2.7.

use std::f64::consts::TAU;

use super::Entry;
use super::chart::{Chart, Curve, Point};
use super::over_time::{binned, goodput, is_forward, link_values};
use crate::results::{Run, Series};

/// With more groups than this, they get no graphs of their own.
const MOST_GROUPS: usize = 8;

/// For the whole run, each group and each phase, with names for their files.
pub(super) fn charts(entries: &[&Entry]) -> Vec<(String, Chart)> {
    let by_run = |title: &str, point: &dyn Fn(&Run) -> Option<Point>| {
        chart(title, entries, |entry| entry.trusted_runs().into_iter().filter_map(point).collect())
    };
    let whole = if entries.iter().all(|entry| entry.runs.len() > 1) {
        by_run("Goodput against delay: 1σ ellipses of the runs", &|run| {
            Some((run.link.delay_mean_ms, run.goodput_mbit_s))
        })
    } else {
        chart("Goodput against delay: 1σ ellipses of the seconds", entries, |entry| {
            entry.delay_and_goodput.clone()
        })
    };
    let mut charts = vec![("goodput-delay".to_owned(), whole)];
    let Some(first) = entries.iter().find_map(|entry| entry.runs.first()) else { return charts };
    let groups = first.groups.iter().enumerate().filter(|_| (2..=MOST_GROUPS).contains(&first.groups.len()));
    for (position, group) in groups {
        let point = |run: &Run| {
            let same = run.groups.get(position).filter(|same| same.name == group.name)?;
            Some((same.counts.delay_mean_ms?, same.goodput_mbit_s))
        };
        charts.push((
            format!("group-{}-goodput-delay", position + 1),
            by_run(&format!("Flows: {}", group.name), &point),
        ));
    }
    for (position, phase) in first.phases.iter().enumerate() {
        let point = |run: &Run| {
            let same = run.phases.iter().find(|same| same.name == phase.name)?;
            Some((same.link.delay_mean_ms, same.goodput_mbit_s))
        };
        charts.push((
            format!("phase-{}-goodput-delay", position + 1),
            by_run(&format!("Phase: {}", phase.name), &point),
        ));
    }
    charts
}

fn chart(title: &str, entries: &[&Entry], points_of: impl Fn(&Entry) -> Vec<Point>) -> Chart {
    let curve = |(colour, entry): (usize, &&Entry)| {
        let mut points = points_of(entry);
        points.retain(|point| point.1.is_finite());
        let (_, outline) = ellipse(&points)?;
        let (delays, goodputs) = points.into_iter().unzip();
        let median = (median(delays)?, median(goodputs)?);
        Some(Curve { markers: vec![median], ..Curve::of_case(&entry.label, colour, outline) })
    };
    let curves = entries.iter().enumerate().filter_map(curve).collect();
    Chart { is_zoomed: true, ..Chart::new(title, "Queueing delay (ms)", "Goodput (Mbit/s)", curves) }
}

/// Of an even number, midway between the two in the middle.
fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    Some(values.get(values.len() / 2)?.midpoint(values[(values.len() - 1) / 2]))
}

/// Mean delay and goodput in each second after the warm-up, which stand in for runs if there are no repeats.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_two_runs_lies_between_them() {
        assert_eq!([vec![3.0, 1.0], vec![9.0, 1.0, 2.0], vec![]].map(median), [Some(2.0), Some(2.0), None]);
    }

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

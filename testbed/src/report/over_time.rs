//! One run over time.

use std::collections::BTreeMap;

use narrows_router::Sample;

use super::chart::{BLACK_INK, Chart, Curve, Point};
use crate::results::{Run, Series};
use crate::scenario::Direction;

/// About one for each pixel.
pub(super) const BINS: f64 = 400.0;
/// Fewer for rates, which are noisy over a few packets.
const RATE_BINS: f64 = 200.0;
const TIME: &str = "Time (s)";

/// The mean of the values in each stretch of `width_s`, by the stretch's number.
pub(super) fn binned(points: impl Iterator<Item = Point>, width_s: f64) -> BTreeMap<i64, f64> {
    let mut bins = BTreeMap::<i64, (f64, f64)>::new();
    for (time_s, value) in points {
        // A sample is stamped with the end of its time.
        let bin = bins.entry((time_s / width_s - 1e-9).floor() as i64).or_default();
        *bin = (bin.0 + value, bin.1 + 1.0);
    }
    bins.into_iter().map(|(number, (sum, count))| (number, sum / count)).collect()
}

pub(super) fn link_values(series: &Series, value: fn(&Sample) -> Option<f64>) -> impl Iterator<Item = Point> {
    series
        .link
        .iter()
        .filter(|sample| sample.port == "link")
        .filter_map(move |sample| Some((sample.time_s, value(sample)?)))
}

/// At each sample, the total goodput of the flows that `is_counted` picks by their position.
pub(super) fn goodput(series: &Series, is_counted: impl Fn(usize) -> bool) -> impl Iterator<Item = Point> {
    series.flows.chunk_by(|a, b| a.time_s == b.time_s).map(move |moment| {
        (
            moment[0].time_s,
            moment.iter().filter(|row| is_counted(row.flow)).fold(0.0, |sum, row| sum + row.goodput_mbit_s),
        )
    })
}

pub(super) fn is_forward(run: &Run, flow: usize) -> bool {
    run.flows.get(flow).is_some_and(|flow| flow.direction == Direction::Forward)
}

/// The plots, each with the end of its file's name.
pub(super) fn charts(run: &Run, series: &Series) -> Vec<(&'static str, Chart)> {
    let thinned = |points: &mut dyn Iterator<Item = Point>, bins: f64| -> Vec<Point> {
        let width_s = run.duration_s / bins;
        let bins = binned(points.filter(|point| point.0 <= run.duration_s), width_s);
        bins.into_iter().map(|(number, mean)| ((number as f64 + 0.5) * width_s, mean)).collect()
    };
    let of_link = |label, colour, bins, value| {
        Curve::line(label, colour, thinned(&mut link_values(series, value), bins))
    };
    let reference = |label, value| Curve { is_dashed: true, ..of_link(label, BLACK_INK, BINS, value) };
    let groups = || run.groups.iter().enumerate();
    let group_goodputs = groups().map(|(group, result)| {
        let is_member = |flow: usize| run.flows.get(flow).is_some_and(|flow| flow.group == group);
        Curve::line(
            &format!("goodput of {}", result.name),
            1 + group % 5,
            thinned(&mut goodput(series, is_member), RATE_BINS),
        )
    });
    let probes = groups().map(|(group, result)| {
        let probes = series.probes.iter().filter(|probe| probe.group == group);
        Curve::line(
            &result.name,
            1 + group % 5,
            thinned(&mut probes.filter_map(|probe| Some((probe.time_s, probe.rtt_ms?))), BINS),
        )
    });
    let queue = vec![
        of_link("queue", 0, BINS, |sample| Some(sample.queue_packets as f64)),
        reference("target", |sample| sample.target_packets),
    ];
    let rates = [
        of_link("carried", 0, RATE_BINS, |sample| Some(sample.departure_mbit_s)),
        reference("link rate", |sample| sample.rate_mbit_s),
    ];
    let charts = [
        ("queue", "Queue", "Packets", queue),
        (
            "virtual-queue",
            "Virtual queue",
            "Packets",
            vec![of_link("", 0, BINS, |sample| sample.virtual_queue_packets)],
        ),
        (
            "probability",
            "Probability",
            "Probability (0 to 1)",
            vec![of_link("", 0, BINS, |sample| Some(sample.probability))],
        ),
        ("throughput", "Throughput", "Rate (Mbit/s)", group_goodputs.chain(rates).collect()),
        ("probe", "Latency probe", "Round trip (ms)", probes.collect()),
    ];
    let chart = |(name, title, y_label, mut curves): (_, _, _, Vec<Curve>)| {
        curves.retain(|curve| curve.lines.iter().any(|line| !line.is_empty()));
        (name, Chart::new(title, TIME, y_label, curves))
    };
    charts.into_iter().map(chart).collect()
}

//! One run over time.

use std::collections::BTreeMap;

use narrows_formats::Sample;

use super::chart::{BLACK_INK, Chart, Curve, LINK_INK, Point};
use crate::results::{FlowSample, Run, Series};
use crate::scenario::Direction;

/// About one for each pixel.
pub(super) const BINS: f64 = 400.0;
/// Fewer for rates, which are noisy over a few packets.
const RATE_BINS: f64 = 200.0;
/// With more flows, a plot of their windows shows nothing.
const MOST_WINDOWS: usize = 12;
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

pub(super) fn link_values(
    series: &Series,
    port: &str,
    value: fn(&Sample) -> Option<f64>,
) -> impl Iterator<Item = Point> {
    series
        .link
        .iter()
        .filter(move |sample| sample.port == port)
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

/// The plots, each with the end of its file's name. They have `detail` times the usual number of points.
pub(super) fn charts(run: &Run, series: &Series, detail: f64) -> Vec<(&'static str, Chart)> {
    let thinned = |points: &mut dyn Iterator<Item = Point>, bins: f64| -> Vec<Point> {
        let width_s = run.duration_s / (detail * bins);
        let bins = binned(points.filter(|point| point.0 <= run.duration_s), width_s);
        bins.into_iter().map(|(number, mean)| ((number as f64 + 0.5) * width_s, mean)).collect()
    };
    let names = run.link_names();
    let of_link = |label, colour, bins, value| {
        Curve::line(label, colour, thinned(&mut link_values(series, names[0], value), bins))
    };
    let of_each = |label, value| -> Vec<Curve> {
        let curve = |(colour, &name): (usize, &&str)| {
            Curve::line(
                if names.len() > 1 { name } else { label },
                if names.len() > 1 { colour } else { LINK_INK },
                thinned(&mut link_values(series, name, value), BINS),
            )
        };
        names.iter().enumerate().take(BLACK_INK).map(curve).collect()
    };
    let reference = |label, value| Curve { is_dashed: true, ..of_link(label, BLACK_INK, BINS, value) };
    let groups = || run.groups.iter().enumerate();
    let group_goodputs = groups().map(|(group, result)| {
        let is_member = |flow: usize| run.flows.get(flow).is_some_and(|flow| flow.group == group);
        Curve::of_group(&result.name, group, vec![thinned(&mut goodput(series, is_member), RATE_BINS)])
    });
    let probes = groups().map(|(group, result)| {
        let probes = series.probes.iter().filter(|probe| probe.group == group);
        let mut points = probes.filter_map(|probe| Some((probe.time_s, probe.rtt_ms?)));
        Curve::of_group(&result.name, group, vec![thinned(&mut points, BINS)])
    });
    let mut queue = of_each("queue", |sample| Some(sample.queue_packets as f64));
    queue.push(reference("target", |sample| sample.target_packets));
    let of_flow = |flow: usize, bins, value: fn(&FlowSample) -> Option<f64>| {
        let rows = series.flows.iter().filter(|row| row.flow == flow);
        thinned(&mut rows.filter_map(|row| Some((row.time_s, value(row)?))), bins)
    };
    let members = |group: usize, kind: &'static str| {
        (0..run.flows.len())
            .filter(move |&flow| run.flows[flow].group == group && run.flows[flow].kind == kind)
    };
    let has_few_windows = run.flows.iter().filter(|flow| flow.kind == "tcp").count() <= MOST_WINDOWS;
    let windows = groups().filter(|_| has_few_windows).map(|(group, result)| {
        let lines =
            members(group, "tcp").map(|flow| of_flow(flow, BINS, |row| Some(row.window_packets?.into())));
        Curve::of_group(&result.name, group, lines.collect())
    });
    // The first plant of each group stands for the rest.
    let first_plants = || {
        groups().filter_map(|(group, result)| Some((&result.name, group, members(group, "plant").next()?)))
    };
    let plant_rates = first_plants().take(BLACK_INK).map(|(name, group, flow)| {
        Curve::of_group(name, group, vec![of_flow(flow, 3.0 * BINS, |row| row.rate_pps)])
    });
    let plant_state = first_plants().take(1).flat_map(|(name, group, flow)| {
        let goal = Curve::line("reference", BLACK_INK, of_flow(flow, 3.0 * BINS, |row| row.goal));
        let state = of_flow(flow, 3.0 * BINS, |row| Some(row.state?.clamp(-5.0, 5.0)));
        [Curve { is_dashed: true, ..goal }, Curve::of_group(name, group, vec![state])]
    });
    let mut rates = vec![
        of_link("carried by the link", LINK_INK, RATE_BINS, |sample| Some(sample.departure_mbit_s)),
        reference("link rate", |sample| sample.rate_mbit_s),
    ];
    // A shell has no groups, and its two directions are equals.
    if run.groups.is_empty() {
        rates = of_each("carried", |sample| Some(sample.departure_mbit_s));
        let limits = of_each("rate", |sample| sample.rate_mbit_s).into_iter();
        rates.extend(limits.map(|curve| Curve {
            label: format!("{}: rate", curve.label),
            is_dashed: true,
            ..curve
        }));
    }
    let charts = [
        ("queue", "Queue", "Packets", queue),
        ("virtual-queue", "Virtual queue", "Packets", of_each("", |sample| sample.virtual_queue_packets)),
        (
            "probability",
            "Probability",
            "Probability (0 to 1)",
            of_each("", |sample| sample.price.is_none().then_some(sample.probability)),
        ),
        (
            "throughput",
            if run.groups.is_empty() { "Throughput" } else { "Goodput of each group, and throughput" },
            "Rate (Mbit/s)",
            group_goodputs.chain(rates).collect(),
        ),
        ("price", "Price", "Price", of_each("", |sample| sample.price)),
        ("sampling", "Plants' sampling rates", "Samples a second", plant_rates.collect()),
        ("plant", "The first plant's state, cut off at 5", "State", plant_state.collect()),
        ("windows", "Congestion windows", "Packets", windows.collect()),
        ("probe", "Latency probe", "Round trip (ms)", probes.collect()),
    ];
    let chart = |(name, title, y_label, mut curves): (_, _, _, Vec<Curve>)| {
        curves.retain(|curve| curve.lines.iter().any(|line| !line.is_empty()));
        (name, Chart::new(title, TIME, y_label, curves))
    };
    charts.into_iter().map(chart).filter(|(_, chart)| !chart.is_blank()).collect()
}

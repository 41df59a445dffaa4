//! One run over time.

use std::collections::BTreeMap;

use narrows_formats::Sample;

use super::chart::{BLACK_INK, Chart, Curve, MOST_CURVES, Point};
use crate::results::{FlowSample, Run, Series};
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

/// The plots, each with the end of its file's name.
pub(super) fn charts(run: &Run, series: &Series) -> Vec<(&'static str, Chart)> {
    let thinned = |points: &mut dyn Iterator<Item = Point>, bins: f64| -> Vec<Point> {
        let width_s = run.duration_s / bins;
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
                colour,
                thinned(&mut link_values(series, name, value), BINS),
            )
        };
        names.iter().enumerate().take(BLACK_INK).map(curve).collect()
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
    let mut queue = of_each("queue", |sample| Some(sample.queue_packets as f64));
    queue.push(reference("target", |sample| sample.target_packets));
    // Only for a handful of flows, which one plot can tell apart.
    let windows = (0..run.flows.len()).filter(|_| run.flows.len() <= MOST_CURVES).map(|flow| {
        let rows = series.flows.iter().filter(|row| row.flow == flow);
        let mut points = rows.filter_map(|row| Some((row.time_s, row.window_packets?.into())));
        Curve::line(&format!("flow {flow}"), flow, thinned(&mut points, BINS))
    });
    // The first plant of each group stands for the rest.
    let first_plants = || {
        groups().filter_map(|(group, result)| {
            Some((
                &result.name,
                run.flows.iter().position(|flow| flow.group == group && flow.kind == "plant")?,
            ))
        })
    };
    let of_plant = |label: &str, colour, flow: usize, value: fn(&FlowSample) -> Option<f64>| {
        let rows = series.flows.iter().filter(|row| row.flow == flow);
        Curve::line(
            label,
            colour,
            thinned(&mut rows.filter_map(|row| Some((row.time_s, value(row)?))), 3.0 * BINS),
        )
    };
    let plant_rates = first_plants()
        .take(BLACK_INK)
        .enumerate()
        .map(|(colour, (name, flow))| of_plant(name, colour, flow, |row| row.rate_pps));
    let plant_state = first_plants().take(1).flat_map(|(name, flow)| {
        let goal = Curve { is_dashed: true, ..of_plant("reference", BLACK_INK, flow, |row| row.goal) };
        [goal, of_plant(name, 0, flow, |row| Some(row.state?.clamp(-5.0, 5.0)))]
    });
    let rates = [
        of_link("carried", 0, RATE_BINS, |sample| Some(sample.departure_mbit_s)),
        reference("link rate", |sample| sample.rate_mbit_s),
    ];
    let charts = [
        ("queue", "Queue", "Packets", queue),
        ("virtual-queue", "Virtual queue", "Packets", of_each("", |sample| sample.virtual_queue_packets)),
        (
            "probability",
            "Probability",
            "Probability (0 to 1)",
            of_each("", |sample| sample.price.is_none().then_some(sample.probability)),
        ),
        ("throughput", "Throughput", "Rate (Mbit/s)", group_goodputs.chain(rates).collect()),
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
    charts.into_iter().map(chart).collect()
}

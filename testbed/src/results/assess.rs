//! Sums an observation up as a run.

use std::collections::BTreeMap;
use std::ops::Range;

use narrows_formats::statistics::percentile;
use narrows_formats::yaml;

use super::judge::judge;
use super::{DelayPercentile, FlowResult, GroupResult, Observation, Run, Series, Stability, Times};
use crate::scenario::{Case, Direction, Flow, Traffic};

impl Run {
    /// The run with this number, and its time series.
    pub fn assess(number: usize, case: &Case, seed: u64, mut seen: Observation) -> (Self, Series) {
        let scenario = &case.scenario;
        let (warmup_s, duration_s) = (scenario.warmup().seconds(), scenario.duration().seconds());
        let drawn = scenario.draw_flows(seed);
        let (valid, warnings) = judge(scenario, &drawn, &seen);
        let flows: Vec<_> =
            drawn.iter().enumerate().map(|(index, flow)| flow_result(flow, index, &seen, warmup_s)).collect();
        let forward = || flows.iter().filter(|flow| flow.direction == Direction::Forward);
        let name = |position: usize| scenario.flows[position].name.clone().unwrap_or_default();
        let group =
            |position| group_result(name(position), position, &flows, &seen.series, warmup_s..duration_s);
        let groups = (0..scenario.flows.len()).map(group).collect();
        let percentiles = std::mem::take(&mut seen.link.delay_percentiles_ms).into_iter().zip(0u8..);
        seen.series.delays = percentiles
            .map(|(delay_ms, index)| DelayPercentile { percentile: index.into(), delay_ms })
            .collect();
        seen.links.values_mut().chain([&mut seen.reverse]).for_each(|link| link.delay_percentiles_ms.clear());
        let stability_of = |(name, link): (&str, _)| {
            let samples =
                seen.series.link.iter().filter(|sample| sample.port == name && sample.time_s > warmup_s);
            Some((name.to_owned(), Stability::of(link, samples)?))
        };
        let run = Self {
            stability: scenario.modelled_links().into_iter().filter_map(stability_of).collect(),
            number,
            settings: case.settings.clone(),
            seed,
            valid,
            warnings,
            duration_s,
            warmup_s,
            goodput_mbit_s: mbit_s(forward().map(|flow| flow.received_bytes).sum(), duration_s - warmup_s),
            jain_index: fairness(&flows, &seen.series, warmup_s),
            link: seen.link,
            links: seen.links,
            reverse: seen.reverse,
            groups,
            flows,
            scenario: yaml::to_json(scenario),
            host: seen.host,
        };
        (run, seen.series)
    }
}

fn mbit_s(bytes: u64, seconds: f64) -> f64 {
    bytes as f64 * 8e-6 / seconds
}

fn flow_result(flow: &Flow, index: usize, seen: &Observation, warmup_s: f64) -> FlowResult {
    let received_bytes = seen.received_bytes.get(index).copied().unwrap_or(0);
    let measured_s = flow.stop.seconds() - flow.start.seconds().max(warmup_s);
    let kind = match flow.traffic {
        Traffic::Bulk => "tcp",
        Traffic::Transfers(..) => "transfers",
        Traffic::Constant(_) => "udp",
        Traffic::Plant => "plant",
    };
    let rows = if flow.traffic == Traffic::Plant { &seen.series.flows[..] } else { &[] };
    let measured = rows.iter().filter(|row| row.flow == index && row.time_s > warmup_s);
    let errors = measured.filter_map(|row| Some((row.state? - row.goal?).abs())).collect();
    FlowResult {
        group: flow.group,
        kind: kind.to_owned(),
        direction: flow.direction,
        rtt_ms: flow.rtt.nanos() as f64 / 1e6,
        rtt_min_ms: seen.least_rtt_ms.get(index).copied().flatten(),
        start_s: flow.start.seconds(),
        stop_s: flow.stop.seconds(),
        tracking_error: times(errors).map(|errors| errors.p50_ms),
        received_bytes,
        goodput_mbit_s: (measured_s > 0.0).then(|| mbit_s(received_bytes, measured_s)),
    }
}

fn group_result(
    name: String,
    group: usize,
    flows: &[FlowResult],
    series: &Series,
    measured_s: Range<f64>,
) -> GroupResult {
    let warmup_s = measured_s.start;
    let probes: Vec<_> =
        series.probes.iter().filter(|probe| probe.group == group && probe.time_s >= warmup_s).collect();
    let lost = probes.iter().filter(|probe| probe.rtt_ms.is_none()).count();
    let is_member = |flow: usize| flows.get(flow).is_some_and(|flow| flow.group == group);
    let transfers = series
        .transfers
        .iter()
        .filter(|transfer| transfer.finished && is_member(transfer.flow) && transfer.time_s >= warmup_s);
    let received_bytes =
        flows.iter().filter(|flow| flow.group == group).map(|flow| flow.received_bytes).sum();
    GroupResult {
        name,
        goodput_mbit_s: mbit_s(received_bytes, measured_s.end - warmup_s),
        probe: times(probes.iter().filter_map(|probe| probe.rtt_ms).collect()),
        probe_loss_rate: (!probes.is_empty()).then(|| lost as f64 / probes.len() as f64),
        transfers: times(transfers.map(|transfer| transfer.completion_ms).collect()),
    }
}

fn times(mut values_ms: Vec<f64>) -> Option<Times> {
    // Sorted, so that the sum does not depend on the order in which they came.
    values_ms.sort_by(f64::total_cmp);
    let count = values_ms.len();
    let mean_ms = values_ms.iter().sum::<f64>() / count as f64;
    let [min_ms, p50_ms, p99_ms] = [0, 50, 99].map(|percent| percentile(&mut values_ms, percent));
    Some(Times { count, min_ms: min_ms?, mean_ms, p50_ms: p50_ms?, p99_ms: p99_ms? })
}

/// Jain's index of the long forward TCP flows. Where they come and go, it is the mean over time of
/// the index of each set that ran together.
fn fairness(flows: &[FlowResult], series: &Series, warmup_s: f64) -> Option<f64> {
    let is_counted = |flow: &FlowResult| {
        flow.kind == "tcp" && flow.direction == Direction::Forward && flow.stop_s > warmup_s
    };
    let counted: Vec<_> = flows.iter().filter(|flow| is_counted(flow)).collect();
    let lifetime = |flow: &FlowResult| (flow.start_s.max(warmup_s), flow.stop_s);
    if counted.windows(2).all(|pair| lifetime(pair[0]) == lifetime(pair[1])) {
        return jain_index(&counted.iter().filter_map(|flow| flow.goodput_mbit_s).collect::<Vec<_>>());
    }
    // For each set: how many samples it ran for, and each member's total goodput.
    let mut sets = BTreeMap::<Vec<usize>, (f64, Vec<f64>)>::new();
    for moment in
        series.flows.chunk_by(|a, b| a.time_s == b.time_s).filter(|moment| moment[0].time_s > warmup_s)
    {
        let rows = || moment.iter().filter(|row| flows.get(row.flow).is_some_and(is_counted));
        let (samples, totals) = sets
            .entry(rows().map(|row| row.flow).collect())
            .or_insert_with(|| (0.0, vec![0.0; rows().count()]));
        *samples += 1.0;
        totals.iter_mut().zip(rows()).for_each(|(total, row)| *total += row.goodput_mbit_s);
    }
    let indices = sets.values().filter_map(|(samples, totals)| Some((samples, jain_index(totals)?)));
    let (weight, sum) =
        indices.fold((0.0, 0.0), |(weight, sum), (samples, index)| (weight + samples, sum + samples * index));
    (weight > 0.0).then(|| sum / weight)
}

/// (Σx)² / (n·Σx²): 1 when all are equal, 1/n when one has everything.
fn jain_index(goodputs: &[f64]) -> Option<f64> {
    let (sum, squares) = goodputs.iter().fold((0.0, 0.0), |(sum, squares), x| (sum + x, squares + x * x));
    (goodputs.len() > 1 && squares > 0.0).then(|| sum * sum / (goodputs.len() as f64 * squares))
}

//! Sums an observation up as a run.

use std::collections::BTreeMap;
use std::time::Duration;

use narrows_formats::yaml;

use super::groups::{Part, counts, group_results, mbit_s, times};
use super::judge::judge;
use super::programs::output_name;
use super::{
    DelayPercentile, FlowResult, FlowTotals, GroupResult, Observation, PhaseResult, PhaseTotals,
    ProgramResult, Run, Series, Stability,
};
use crate::scenario::{Case, Direction, Flow, Phase, Scenario, Traffic};

impl Run {
    /// The run with this number, and its time series.
    pub fn assess(number: usize, case: &Case, seed: u64, mut seen: Observation) -> (Self, Series) {
        let scenario = &case.scenario;
        let (warmup_s, duration_s) = (scenario.warmup().seconds(), scenario.duration().seconds());
        let drawn = scenario.draw_flows(seed);
        let (valid, warnings) = judge(scenario, &drawn, &seen);
        let flows: Vec<_> = drawn
            .iter()
            .enumerate()
            .map(|(index, flow)| flow_result(number, scenario, flow, index, &seen))
            .collect();
        let forward = || flows.iter().filter(|flow| flow.direction == Direction::Forward);
        let groups = whole_run_groups(scenario, &drawn, &seen);
        let phases = phase_results(scenario, &drawn, &seen);
        let percentiles = std::mem::take(&mut seen.link.delay_percentiles_ms).into_iter().zip(0u8..);
        seen.series.delays = percentiles
            .map(|(delay_ms, index)| DelayPercentile { percentile: index.into(), delay_ms })
            .collect();
        seen.links.values_mut().chain([&mut seen.reverse]).for_each(|link| link.delay_percentiles_ms.clear());
        let run = Self {
            stability: Stability::of_links(scenario, &seen.series.link),
            number,
            settings: case.settings.clone(),
            seed,
            valid,
            cut_short: seen.is_cut_short,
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
            phases,
            scenario: yaml::to_json(scenario),
            host: seen.host,
        };
        (run, seen.series)
    }
}

fn flow_result(
    run_number: usize,
    scenario: &Scenario,
    flow: &Flow,
    index: usize,
    seen: &Observation,
) -> FlowResult {
    let warmup_s = scenario.warmup().seconds();
    let totals = flow_totals(index, seen);
    let received_bytes = totals.received_bytes;
    let measured_s = flow.stop.seconds() - flow.start.seconds().max(warmup_s);
    let kind = match flow.traffic {
        Traffic::Bulk => "tcp",
        Traffic::Transfers(..) => "transfers",
        Traffic::Constant(_) => "udp",
        Traffic::Plant => "plant",
        Traffic::Command => "command",
    };
    let programs = seen.programs.iter().filter(|(flow, _)| *flow == index);
    let programs = programs.map(|(_, program)| ProgramResult {
        output: output_name(run_number, index, program.role),
        ..program.clone()
    });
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
        programs: programs.collect(),
        counts: counts(&totals, &scenario.flows[flow.group], seen),
        received_bytes,
        goodput_mbit_s: (measured_s > 0.0).then(|| mbit_s(received_bytes, measured_s)),
    }
}

/// After the warm-up.
fn flow_totals(index: usize, seen: &Observation) -> FlowTotals {
    let mut totals = seen.totals.as_ref().and_then(|all| all.get(index).copied()).unwrap_or_default();
    totals.received_bytes = seen.received_bytes.get(index).copied().unwrap_or(0);
    totals
}

fn whole_run_groups(scenario: &Scenario, flows: &[Flow], seen: &Observation) -> Vec<GroupResult> {
    let mut totals = vec![FlowTotals::default(); scenario.flows.len()];
    for (index, flow) in flows.iter().enumerate() {
        totals[flow.group] += flow_totals(index, seen);
    }
    let warmup_s = scenario.warmup().seconds();
    let duration_s = scenario.duration().seconds() - warmup_s;
    group_results(
        scenario,
        flows,
        seen,
        &Part {
            duration_s,
            covers: &|time_s| time_s >= warmup_s,
            time_before: &|time| time,
            totals: &totals,
        },
    )
}

fn phase_results(scenario: &Scenario, flows: &[Flow], seen: &Observation) -> Vec<PhaseResult> {
    let result = |(phase, sums): (&Phase, &PhaseTotals)| {
        let link = sums.links.first()?.clone();
        let duration_s = sums.duration.as_secs_f64();
        let covers = |time_s: f64| {
            time_s >= scenario.warmup().seconds()
                && Duration::try_from_secs_f64(time_s).is_ok_and(|time| phase.covers(time))
        };
        let forward =
            scenario.flows.iter().zip(&sums.groups).filter(|(group, _)| group.sends(Direction::Forward));
        let names = scenario.links.iter().flat_map(|links| &links.0).map(|(name, _)| name.clone());
        Some(PhaseResult {
            name: phase.name.clone(),
            duration_s,
            goodput_mbit_s: mbit_s(forward.map(|(_, totals)| totals.received_bytes).sum(), duration_s),
            link,
            links: names.zip(sums.links.iter().cloned()).collect(),
            reverse: scenario.reverse.as_ref().and(sums.links.last()).cloned(),
            groups: group_results(
                scenario,
                flows,
                seen,
                &Part {
                    duration_s,
                    covers: &covers,
                    time_before: &|time| phase.time_before(time),
                    totals: &sums.groups,
                },
            ),
        })
    };
    scenario.phases().iter().zip(&seen.phases).filter_map(result).collect()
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

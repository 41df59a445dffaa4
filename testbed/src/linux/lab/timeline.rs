//! What the lab does while a run goes on: it starts and stops flows, and takes its readings.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use narrows_router::{Router, Sample, spreadsheet_text};

use super::LabError;
use super::clock::{Clock, PATIENCE};
use super::payload::PayloadMeter;
use super::strain::Strain;
use super::traffic::{FlowReading, Hosts};
use super::trial::Trial;
use crate::results::{FlowSample, FlowTotals, Observation, PhaseLog, Reading};
use crate::scenario::{Flow, Scenario, Traffic};

const SHORTEST_SAMPLE_INTERVAL: Duration = Duration::from_millis(250);
const MOST_FLOW_SAMPLES: u32 = 2000;

/// In the order in which they happen when their times are equal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Sample,
    EndWarmup,
    PhaseBoundary,
    Stop(usize),
    Start(usize),
}

/// What a trial needs of its caller while it runs.
pub(super) struct Surroundings<'a> {
    pub samples: Receiver<Sample>,
    pub interrupted: &'a AtomicBool,
    pub progress: &'a (dyn Fn(Duration) + Sync),
}

pub(super) struct Timeline<'a> {
    trial: &'a Trial<'a>,
    scenario: &'a Scenario,
    flows: &'a [Flow],
    clock: Clock,
    /// The router's time when the run begins.
    lead_s: f64,
    /// The latest, by flow.
    readings: Vec<FlowReading>,
    payloads: Vec<PayloadMeter>,
    /// The time of the last flow sample, and each flow's payload until then.
    sampled: (Duration, Vec<u64>),
    pub seen: Observation,
    /// The part of the machine that had no time to spare after the warm-up, and for what share of the time.
    pub saturated: Option<(&'static str, f64)>,
}

impl<'a> Timeline<'a> {
    pub fn new(trial: &'a Trial, router: &Router, epoch: Instant) -> Self {
        let Trial { scenario, flows, .. } = *trial;
        Self {
            trial,
            scenario,
            flows,
            clock: Clock::starting_at(epoch),
            lead_s: epoch.duration_since(router.started_at()).as_secs_f64(),
            readings: vec![FlowReading::default(); flows.len()],
            payloads: vec![PayloadMeter::default(); flows.len()],
            sampled: (Duration::ZERO, vec![0; flows.len()]),
            seen: Observation::default(),
            saturated: None,
        }
    }

    fn events(&self) -> Vec<(Duration, Event)> {
        let duration = self.scenario.duration().duration();
        let interval = SHORTEST_SAMPLE_INTERVAL.max(duration / MOST_FLOW_SAMPLES);
        let times = (1..).map(|step| interval * step).take_while(|&time| time < duration).chain([duration]);
        let mut events: Vec<_> = times.map(|time| (time, Event::Sample)).collect();
        events.push((self.scenario.warmup().duration(), Event::EndWarmup));
        events.extend(self.scenario.phase_boundaries().into_iter().map(|time| (time, Event::PhaseBoundary)));
        for (index, flow) in self.flows.iter().enumerate() {
            events.push((flow.start.duration(), Event::Start(index)));
            events.extend(
                (flow.stop.duration() < duration).then_some((flow.stop.duration(), Event::Stop(index))),
            );
        }
        events.sort();
        events
    }

    pub fn play(
        &mut self,
        router: &Router,
        hosts: &mut dyn Hosts,
        around: &Surroundings,
    ) -> Result<(), LabError> {
        let mut at_warmup = Vec::new();
        let mut phases = PhaseLog::new(self.scenario, self.flows);
        let mut strain = Strain::new(router);
        for moment in self.events().chunk_by(|a, b| a.0 == b.0) {
            let time = moment[0].0;
            loop {
                if around.interrupted.load(Ordering::Relaxed) {
                    return Err(LabError::Interrupted);
                }
                if self.clock.has_reached(time) || !router.is_running() || hosts.is_lost() {
                    break;
                }
                self.take_samples(&around.samples);
                (around.progress)(self.clock.now());
                self.clock.wait_until(time.min(self.clock.now() + PATIENCE));
            }
            self.read_payloads(time);
            // A flow's socket goes when it stops, so it is read first.
            if !matches!(moment[0].1, Event::Start(_)) {
                self.read(hosts, time)?;
            }
            self.seen.is_cut_short = hosts.is_lost();
            if !router.is_running() || self.seen.is_cut_short {
                break;
            }
            for &(_, event) in moment {
                match event {
                    Event::Sample => {
                        self.sample_flows(time);
                        strain.look(router);
                    }
                    Event::EndWarmup => {
                        router.restart_statistics();
                        at_warmup = self.totals();
                        strain = Strain::new(router);
                    }
                    Event::PhaseBoundary => {
                        let flows = self.totals();
                        // A router that has failed says why when it is stopped.
                        let links = self.trial.counters.link_readings(router).unwrap_or_default();
                        phases.note(time, Reading { links, flows });
                    }
                    Event::Stop(index) => hosts.stop(index)?,
                    Event::Start(index) => hosts.start(index),
                }
            }
        }
        self.saturated = strain.worst();
        self.seen.cautions.extend(strain.stolen_time());
        self.seen.cautions.extend(self.strays());
        let at_end = self.totals();
        self.seen.set_flows(&at_warmup, &at_end);
        self.seen.lacks_timeouts = self.readings.iter().any(|reading| reading.lacks_timeouts);
        self.seen.phases = phases.finish();
        Ok(())
    }

    fn read(&mut self, hosts: &mut dyn Hosts, time: Duration) -> Result<(), LabError> {
        for (index, reading) in hosts.read(time)?.into_iter().enumerate().take(self.flows.len()) {
            let at_link = self.payloads[index].bytes_in_time();
            self.readings[index] =
                FlowReading { received_bytes: reading.received_bytes.max(at_link), ..reading };
        }
        Ok(())
    }

    fn read_payloads(&mut self, time: Duration) {
        let commands = self.flows.iter().enumerate().filter(|(_, flow)| flow.traffic == Traffic::Command);
        for (index, flow) in commands {
            self.payloads[index].note(flow, time, self.trial.counters.payload_bytes(index, flow));
        }
    }

    /// A sentence for each command that sent when it should not have.
    fn strays(&self) -> Vec<String> {
        let sentence = |(index, (flow, meter)): (usize, (&Flow, &PayloadMeter))| {
            let name = self.scenario.flows[flow.group].name.as_deref().unwrap_or_default().escape_debug();
            let stray_kb = meter.stray_bytes()? / 1000;
            Some(format!(
                "`{name}` (flow {index}) sent {stray_kb} kB before its `start` or well after its `stop`, which its goodput leaves out"
            ))
        };
        self.flows.iter().zip(&self.payloads).enumerate().filter_map(sentence).collect()
    }

    fn totals(&self) -> Vec<FlowTotals> {
        let of_flow = |(index, (flow, reading)): (usize, (&Flow, &FlowReading))| {
            let mut totals = self.trial.counters.totals(index, flow);
            totals.received_bytes = reading.received_bytes;
            totals.repairs = reading.repairs;
            totals
        };
        self.flows.iter().zip(&self.readings).enumerate().map(of_flow).collect()
    }

    fn sample_flows(&mut self, time: Duration) {
        let totals = Vec::from_iter(self.readings.iter().map(|reading| reading.received_bytes));
        let (since, before) = &self.sampled;
        for (index, flow) in self.flows.iter().enumerate() {
            if flow.start.duration() < time && flow.stop.duration() > *since {
                let bits = 8.0 * totals[index].saturating_sub(before[index]) as f64;
                self.seen.series.flows.push(FlowSample {
                    time_s: time.as_secs_f64(),
                    flow: index,
                    name: spreadsheet_text(
                        self.scenario.flows[flow.group].name.as_deref().unwrap_or_default(),
                    ),
                    goodput_mbit_s: bits / (time - *since).as_micros().max(1) as f64,
                    ..self.readings[index].sample.clone()
                });
            }
        }
        self.sampled = (time, totals);
    }

    pub fn take_samples(&mut self, samples: &Receiver<Sample>) {
        let links = self.scenario.bottlenecks();
        for mut sample in
            samples.try_iter().filter(|sample| sample.rate_mbit_s.is_some() && sample.time_s > self.lead_s)
        {
            sample.time_s -= self.lead_s;
            let position = (0..links.len())
                .find(|&link| crate::topology::port_names(link)[0] == sample.port)
                .unwrap_or(0);
            sample.port =
                if sample.port == self.trial.ports[0] { "reverse" } else { links[position].0 }.to_owned();
            self.seen.series.link.push(sample);
        }
    }
}

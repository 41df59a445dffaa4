//! One run, from its first flow to its last.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::Receiver;
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Duration;

use narrows_router::{Router, Sample, spreadsheet_text};

use super::LabError;
use super::bulk::BulkFlows;
use super::chain;
use super::clock::{Clock, PATIENCE};
use super::network::{endpoints, pacing_bytes_per_s};
use super::plants::Plants;
use super::probe::Prober;
use super::strain::{self, Strain};
use super::transfers::TransferFlow;
use super::udp::UdpFlow;
use crate::linux::net::Dumbbell;
use crate::results::{FlowSample, Observation, Transfer};
use crate::scenario::{Flow, Scenario, Traffic};

const SHORTEST_SAMPLE_INTERVAL: Duration = Duration::from_millis(250);
const MOST_FLOW_SAMPLES: u32 = 2000;
const LEAST_UDP_SHARE: f64 = 0.98;

/// A flow that a thread of the lab drives.
enum Driven {
    Udp(UdpFlow),
    Transfers(TransferFlow),
}

/// In the order in which they happen when their times are equal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Sample,
    EndWarmup,
    Stop(usize),
    Start(usize),
}

/// A run whose endpoints are ready.
pub(super) struct Trial<'a> {
    scenario: &'a Scenario,
    flows: &'a [Flow],
    bulk: BulkFlows<'a>,
    driven: Vec<(usize, Driven)>,
    plants: Plants,
    prober: Prober,
}

/// What a trial needs of its caller while it runs.
pub(super) struct Surroundings<'a> {
    pub samples: Receiver<Sample>,
    pub interrupted: &'a AtomicBool,
    pub progress: &'a (dyn Fn(Duration) + Sync),
}

impl<'a> Trial<'a> {
    pub fn prepare(network: &Dumbbell, scenario: &'a Scenario, flows: &'a [Flow]) -> io::Result<Self> {
        let bulk = BulkFlows::prepare(network, scenario, flows)?;
        let mut driven = Vec::new();
        for (index, flow) in flows.iter().enumerate() {
            let endpoints = endpoints(network, index, flow);
            match flow.traffic {
                Traffic::Bulk | Traffic::Plant => {}
                Traffic::Transfers(size, pause) => {
                    driven.push((
                        index,
                        Driven::Transfers(TransferFlow::prepare(
                            endpoints,
                            size.bytes(),
                            scenario.link.packet_bytes(),
                            pause.duration(),
                            pacing_bytes_per_s(scenario, flow),
                        )?),
                    ));
                }
                Traffic::Constant(rate) => {
                    let (frame_bytes, ecn) =
                        (scenario.link.packet_bytes(), scenario.flows[flow.group].codepoint());
                    let pps = rate.bytes_per_s() / scenario.wire_bytes(&scenario.flows[flow.group]);
                    driven.push((index, Driven::Udp(UdpFlow::prepare(endpoints, ecn, frame_bytes, pps)?)));
                }
            }
        }
        let plants = Plants::prepare(network, scenario, flows)?;
        Ok(Self { scenario, flows, bulk, driven, plants, prober: Prober::prepare(network, scenario)? })
    }

    /// Runs the traffic by the router's clock, and stops the router.
    pub fn run(self, router: Router, around: &Surroundings) -> Result<Observation, LabError> {
        let Self { scenario, flows, bulk, driven, plants, prober } = self;
        let clock = Clock::starting_at(router.started_at());
        let received: Vec<_> = flows.iter().map(|_| AtomicU64::new(0)).collect();
        let seen = Observation { least_rtt_ms: vec![None; flows.len()], ..Observation::default() };
        let mut timeline = Timeline {
            scenario,
            flows,
            bulk,
            plants: &plants,
            clock: &clock,
            received: &received,
            seen,
            sampled: (Duration::ZERO, vec![0; flows.len()]),
            saturated: None,
        };
        let mut stopped = thread::scope(|scope| {
            let running = clock.end_on_drop();
            let probing = thread::Builder::new().spawn_scoped(scope, || prober.run(&clock))?;
            let controlling = thread::Builder::new().spawn_scoped(scope, || plants.run(&clock, &received))?;
            let drivers = driven.iter().map(|(index, driven)| {
                driven.spawn(scope, *index, &flows[*index], &clock, &received[*index])
            });
            let drivers = drivers.collect::<io::Result<Vec<_>>>()?;
            timeline.play(&router, around)?;
            drop(running);
            let stopped = router.stop();
            timeline.seen.series.probes = join(probing)?;
            timeline.seen.series.forget_unsettled_probes(scenario.duration().seconds());
            timeline
                .seen
                .faults
                .extend(join(controlling).err().map(|error| format!("the plants failed: {error}")));
            for (driver, (index, _)) in drivers.into_iter().zip(&driven) {
                match join(driver) {
                    Ok(transfers) => timeline.seen.series.transfers.extend(transfers),
                    Err(error) => timeline.seen.faults.push(format!("flow {index} failed: {error}")),
                }
            }
            Ok::<_, LabError>(stopped)
        })?;
        stopped.failure.take().map_or(Ok(()), Err)?;

        timeline.take_samples(&around.samples);
        let Timeline { mut bulk, mut seen, saturated, .. } = timeline;
        (0..flows.len()).try_for_each(|index| bulk.stop(index))?;
        bulk.conclude(&mut seen);
        let mut statistics = match scenario.links {
            Some(_) => chain::statistics(scenario, &mut stopped.summary),
            None => Vec::from_iter(stopped.summary.ports.remove(Dumbbell::RIGHT_PORT)),
        };
        statistics.extend(stopped.summary.ports.remove(Dumbbell::LEFT_PORT));
        statistics.iter_mut().for_each(|link| {
            link.unintended_loss += link.bypassed.take().map_or(0, |bypassed| bypassed.total())
        });
        seen.faults
            .extend(saturated.and_then(|saturated| strain::verdict(scenario, flows, &statistics, saturated)));
        seen.set_links(scenario, statistics);
        Ok(seen)
    }
}

fn join<T>(thread: ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Driven {
    fn spawn<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        index: usize,
        flow: &'scope Flow,
        clock: &'scope Clock,
        received: &'scope AtomicU64,
    ) -> io::Result<ScopedJoinHandle<'scope, io::Result<Vec<Transfer>>>> {
        match self {
            Self::Transfers(transfers) => thread::Builder::new()
                .spawn_scoped(scope, move || transfers.run(index, flow, clock, received)),
            Self::Udp(udp) => {
                thread::Builder::new().spawn_scoped(scope, || udp.receive(clock, received))?;
                thread::Builder::new().spawn_scoped(scope, || match udp.send(flow, clock)? {
                    share if share >= LEAST_UDP_SHARE => Ok(Vec::new()),
                    share => Err(io::Error::other(format!(
                        "this machine sent only {:.0}% of its UDP rate",
                        100.0 * share
                    ))),
                })
            }
        }
    }
}

struct Timeline<'a> {
    scenario: &'a Scenario,
    flows: &'a [Flow],
    bulk: BulkFlows<'a>,
    plants: &'a Plants,
    clock: &'a Clock,
    /// Each flow's payload since the start.
    received: &'a [AtomicU64],
    seen: Observation,
    /// The time of the last flow sample, and `received` then.
    sampled: (Duration, Vec<u64>),
    /// The part of the machine that had no time to spare after the warm-up, and for what share of the time.
    saturated: Option<(&'static str, f64)>,
}

impl Timeline<'_> {
    fn events(&self) -> Vec<(Duration, Event)> {
        let duration = self.scenario.duration().duration();
        let interval = SHORTEST_SAMPLE_INTERVAL.max(duration / MOST_FLOW_SAMPLES);
        let times = (1..).map(|step| interval * step).take_while(|&time| time < duration).chain([duration]);
        let mut events: Vec<_> = times.map(|time| (time, Event::Sample)).collect();
        events.push((self.scenario.warmup().duration(), Event::EndWarmup));
        for (index, flow) in self.flows.iter().enumerate() {
            events.push((flow.start.duration(), Event::Start(index)));
            events.extend(
                (flow.stop.duration() < duration).then_some((flow.stop.duration(), Event::Stop(index))),
            );
        }
        events.sort();
        events
    }

    fn play(&mut self, router: &Router, around: &Surroundings) -> Result<(), LabError> {
        let mut at_warmup = Vec::new();
        let mut strain = Strain::new(router);
        for moment in self.events().chunk_by(|a, b| a.0 == b.0) {
            let time = moment[0].0;
            loop {
                if around.interrupted.load(Ordering::Relaxed) {
                    return Err(LabError::Interrupted);
                }
                if self.clock.now() >= time || !router.is_running() {
                    break;
                }
                self.take_samples(&around.samples);
                (around.progress)(self.clock.now());
                self.clock.wait_until(time.min(self.clock.now() + PATIENCE));
            }
            if !router.is_running() {
                break;
            }
            // A flow's socket goes when it stops, so it is read first.
            if !matches!(moment[0].1, Event::Start(_)) {
                self.bulk.refresh(self.received)?;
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
                    Event::Stop(index) => self.bulk.stop(index)?,
                    Event::Start(index) => self.bulk.start(index),
                }
            }
        }
        self.saturated = strain.worst();
        self.seen.received_bytes =
            self.totals().into_iter().zip(at_warmup).map(|(total, before)| total - before).collect();
        Ok(())
    }

    fn totals(&self) -> Vec<u64> {
        self.received.iter().map(|bytes| bytes.load(Ordering::Relaxed)).collect()
    }

    fn sample_flows(&mut self, time: Duration) {
        let totals = self.totals();
        let (since, before) = &self.sampled;
        for (index, flow) in self.flows.iter().enumerate() {
            if flow.start.duration() < time && flow.stop.duration() > *since {
                let sender = self.bulk.sender(index);
                self.seen.series.flows.push(
                    FlowSample {
                        time_s: time.as_secs_f64(),
                        flow: index,
                        name: spreadsheet_text(
                            self.scenario.flows[flow.group].name.as_deref().unwrap_or_default(),
                        ),
                        goodput_mbit_s: (totals[index] - before[index]) as f64 * 8.0
                            / (time - *since).as_micros().max(1) as f64,
                        window_packets: sender.map(|info| info.snd_cwnd),
                        rtt_ms: sender.map(|info| f64::from(info.rtt) / 1e3),
                        ..FlowSample::default()
                    }
                    .with_plant(self.plants.look_at(index).as_ref()),
                );
            }
        }
        self.sampled = (time, totals);
    }

    fn take_samples(&mut self, samples: &Receiver<Sample>) {
        let links = self.scenario.bottlenecks();
        for mut sample in samples.try_iter().filter(|sample| sample.rate_mbit_s.is_some()) {
            let position = (0..links.len())
                .find(|&link| crate::topology::port_names(link)[0] == sample.port)
                .unwrap_or(0);
            sample.port =
                if sample.port == Dumbbell::LEFT_PORT { "reverse" } else { links[position].0 }.to_owned();
            self.seen.series.link.push(sample);
        }
    }
}

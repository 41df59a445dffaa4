//! Makes a run's traffic, at those of its two hosts that are on this machine.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::bulk::BulkFlows;
use super::clock::Clock;
use super::network::{Sides, pacing_bytes_per_s};
use super::plants::Plants;
use super::probe::Prober;
use super::programs::Programs;
use super::transfers::TransferFlow;
use super::udp::UdpFlow;
use crate::linux::threads::join;
use crate::results::{FlowSample, Probe, ProgramOutput, ProgramResult, Repairs, Transfer};
use crate::scenario::{Flow, Scenario, Traffic};

/// A run's two hosts, wherever they are.
pub(super) trait Hosts {
    fn start(&mut self, flow: usize);
    fn stop(&mut self, flow: usize) -> io::Result<()>;
    /// Each flow, now. That is about `time` into the run.
    fn read(&mut self, time: Duration) -> io::Result<Vec<FlowReading>>;
    fn is_lost(&mut self) -> bool {
        false
    }
}

/// What the hosts know of a flow. Each figure is known at only one end.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct FlowReading {
    /// Payload, since the start.
    pub received_bytes: u64,
    pub repairs: Repairs,
    pub lacks_timeouts: bool,
    /// Only the sender's state is filled in.
    pub sample: FlowSample,
}

/// What the hosts have to tell after a run.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Findings {
    pub probes: Vec<Probe>,
    pub transfers: Vec<Transfer>,
    /// Each with its flow's index.
    pub least_rtts_ms: Vec<(usize, f64)>,
    pub programs: Vec<(ProgramResult, ProgramOutput)>,
    pub faults: Vec<String>,
    pub cautions: Vec<String>,
}

/// A flow that threads of the lab drive.
enum Driven {
    Udp(UdpFlow),
    Transfers(TransferFlow),
}

/// Endpoints that are ready.
pub(super) struct Generators<'a> {
    flows: &'a [Flow],
    bulk: BulkFlows<'a>,
    /// By flow.
    driven: Vec<Option<Driven>>,
    plants: Plants,
    prober: Prober,
    programs: Programs,
}

impl<'a> Generators<'a> {
    pub fn prepare(sides: &Sides, scenario: &'a Scenario, flows: &'a [Flow], seed: u64) -> io::Result<Self> {
        let bulk = BulkFlows::prepare(sides, scenario, flows)?;
        let driven =
            flows.iter().enumerate().map(|(index, flow)| Driven::prepare(sides, scenario, index, flow));
        Ok(Self {
            flows,
            bulk,
            driven: driven.collect::<io::Result<_>>()?,
            plants: Plants::prepare(sides, scenario, flows)?,
            prober: Prober::prepare(sides.0[0].as_ref(), scenario)?,
            programs: Programs::prepare(sides, scenario, flows, seed)?,
        })
    }

    /// Runs from `epoch` until `direct` returns, which starts, stops and reads the flows meanwhile.
    pub fn run<T, E: From<io::Error>>(
        self,
        epoch: Instant,
        direct: impl FnOnce(&mut dyn Hosts) -> Result<T, E>,
    ) -> Result<(T, Findings), E> {
        let Self { flows, mut bulk, driven, plants, prober, mut programs } = self;
        let clock = &Clock::starting_at(epoch);
        let received = &Vec::from_iter(flows.iter().map(|_| AtomicU64::new(0)));
        let mut findings = Findings::default();
        let outcome = thread::scope(|scope| {
            let running = clock.end_on_drop();
            let probing = thread::Builder::new().spawn_scoped(scope, || prober.run(clock))?;
            let controlling = thread::Builder::new().spawn_scoped(scope, || plants.run(clock, received))?;
            let mut drivers = Vec::new();
            for (index, (driven, flow)) in driven.iter().zip(flows).enumerate() {
                let Some(driven) = driven else { continue };
                let receiving = thread::Builder::new()
                    .spawn_scoped(scope, move || driven.receive(flow, clock, &received[index]))?;
                let sending =
                    thread::Builder::new().spawn_scoped(scope, move || driven.send(index, flow, clock))?;
                drivers.push((index, receiving, sending));
            }
            let outcome = direct(&mut Running {
                bulk: &mut bulk,
                programs: &mut programs,
                driven: &driven,
                plants: &plants,
                received,
            })?;
            drop(running);
            findings.probes = join(probing)?;
            findings
                .faults
                .extend(join(controlling).err().map(|error| format!("the plants failed: {error}")));
            for (index, receiving, sending) in drivers {
                match join(receiving).and(join(sending)) {
                    Ok(transfers) => findings.transfers.extend(transfers),
                    Err(error) => findings.faults.push(format!("flow {index} failed: {error}")),
                }
            }
            Ok::<_, E>(outcome)
        })?;
        for index in 0..flows.len() {
            bulk.stop(index)?;
            programs.stop(index);
        }
        bulk.conclude(&mut findings);
        programs.conclude(&mut findings)?;
        Ok((outcome, findings))
    }
}

impl Driven {
    fn prepare(sides: &Sides, scenario: &Scenario, index: usize, flow: &Flow) -> io::Result<Option<Self>> {
        let endpoints = sides.endpoints(index, flow);
        let group = &scenario.flows[flow.group];
        let frame_bytes = scenario.frame_bytes(group);
        Ok(match flow.traffic {
            Traffic::Bulk | Traffic::Plant | Traffic::Command => None,
            Traffic::Transfers(size, pause) => {
                let pacing = pacing_bytes_per_s(scenario, flow);
                Some(Self::Transfers(TransferFlow::prepare(
                    index,
                    endpoints,
                    size.bytes(),
                    frame_bytes,
                    pause.duration(),
                    pacing,
                )?))
            }
            Traffic::Constant(rate) => {
                let pps = rate.bytes_per_s() / scenario.wire_bytes(group);
                Some(Self::Udp(UdpFlow::prepare(endpoints, group.codepoint(), frame_bytes, pps)?))
            }
        })
    }

    fn send(&self, index: usize, flow: &Flow, clock: &Clock) -> io::Result<Vec<Transfer>> {
        match self {
            Self::Transfers(transfers) => transfers.send(index, flow, clock),
            Self::Udp(udp) => udp.send(flow, clock).map(|()| Vec::new()),
        }
    }

    fn receive(&self, flow: &Flow, clock: &Clock, received_bytes: &AtomicU64) -> io::Result<()> {
        match self {
            Self::Transfers(transfers) => transfers.receive(flow, clock, received_bytes)?,
            Self::Udp(udp) => udp.receive(clock, received_bytes),
        }
        Ok(())
    }
}

struct Running<'a, 'run> {
    bulk: &'a mut BulkFlows<'run>,
    programs: &'a mut Programs,
    driven: &'a [Option<Driven>],
    plants: &'a Plants,
    received: &'a [AtomicU64],
}

impl Hosts for Running<'_, '_> {
    fn start(&mut self, flow: usize) {
        self.bulk.start(flow);
        self.programs.start(flow);
    }

    fn stop(&mut self, flow: usize) -> io::Result<()> {
        self.programs.stop(flow);
        self.bulk.stop(flow)
    }

    fn read(&mut self, time: Duration) -> io::Result<Vec<FlowReading>> {
        self.bulk.refresh(self.received)?;
        self.programs.tend();
        let reading = |(index, received): (usize, &AtomicU64)| {
            let meter = match &self.driven[index] {
                Some(Driven::Transfers(transfers)) => *transfers.repairs(),
                _ => self.bulk.repairs(index).unwrap_or_default(),
            };
            let sender = self.bulk.sender(index);
            let sample = FlowSample {
                time_s: time.as_secs_f64(),
                window_packets: sender.map(|info| info.window_packets),
                rtt_ms: sender.map(|info| f64::from(info.rtt_us) / 1e3),
                ..FlowSample::default()
            };
            FlowReading {
                received_bytes: received.load(Ordering::Relaxed),
                repairs: meter.repairs,
                lacks_timeouts: meter.lacks_timeouts,
                sample: sample.with_plant(self.plants.look_at(index).as_ref()),
            }
        };
        Ok(self.received.iter().enumerate().map(reading).collect())
    }
}

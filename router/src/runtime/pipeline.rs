//! The worker's own loop, between two ports in memory and in virtual time, for tests and benchmarks.

use std::sync::Arc;

use narrows_aqm::{ControlLoop, Instant, LinkConfig, SettingError};
use narrows_formats::budget::{BATCH, Geometry, Layout, TRANSMIT_RING};
use narrows_formats::statistics::{Meter, Tally};
use self_cell::{MutBorrow, self_cell};

use crate::datapath::frames::{Arena, Depot};
use crate::datapath::port::Framing;
use crate::datapath::shared::{PortState, Shared, SharedProbability};
use crate::datapath::worker::{self, Egress, Intake, WiredLink, Worker};
use crate::io::xdp::{MemoryPort, Wire};
use crate::telemetry::recording::Recorders;
use crate::{Mode, Poll, RouterError, Statistics};

const CHUNK_BYTES: usize = 2048;
const INGRESS: usize = 0;
const EGRESS: usize = 1;

/// What holds frames.
struct Bridge<'arena> {
    worker: Worker<'arena>,
    /// By port.
    wires: Vec<Wire<'arena>>,
}

self_cell!(
    struct BridgeInArena {
        owner: MutBorrow<Arena>,
        #[not_covariant]
        dependent: Bridge,
    }
);

/// A bridge with traffic in one direction, and its control loop run in line.
pub struct Pipeline {
    bridge: BridgeInArena,
    meter: Meter,
    control: Option<ControlLoop>,
    probability: SharedProbability,
    next_sample: Instant,
}

impl Pipeline {
    /// A pipeline whose link may hold `link_frames` frames.
    pub fn new(config: &LinkConfig, link_frames: usize) -> Result<Self, SettingError> {
        let fill_frames = [link_frames + BATCH, BATCH];
        let frames = fill_frames.iter().sum::<usize>() + link_frames + TRANSMIT_RING;
        let geometry = Geometry { chunk_bytes: CHUNK_BYTES, frames, jumbo_frames: 0 };
        let arena = Arena::new(geometry, false).map_err(no_memory)?;
        let probability = SharedProbability::default();
        let mut control = None;
        let bridge = BridgeInArena::try_new(MutBorrow::new(arena), |arena| {
            let (reverse, _) = LinkConfig::default().build(1)?;
            let (forward, law) = config.build(1)?;
            control = law;
            let links = [(reverse, 0), (forward, link_frames)].map(|(link, frames)| WiredLink {
                egress: Egress::new(link, frames, Recorders::default()),
                probability: probability.clone(),
                tally: triple_buffer::triple_buffer(&Tally::default()).0,
            });
            Bridge::new(&Depot::new(arena.borrow_mut()), links.into(), fill_frames)
        })?;
        Ok(Self { bridge, meter: Meter::default(), control, probability, next_sample: Instant::ZERO })
    }

    /// Copies a frame to the receive ring, as the kernel would. False if it does not fit a free frame.
    #[inline]
    pub fn offer(&mut self, bytes: &[u8]) -> bool {
        self.bridge.with_dependent_mut(|_, bridge| bridge.wires[INGRESS].deliver(bytes))
    }

    /// Runs one round of the worker at `now`, and shows each frame that left to `on_sent`.
    #[inline]
    pub fn poll(&mut self, now: Instant, mut on_sent: impl FnMut(&[u8])) -> Result<(), RouterError> {
        self.bridge.with_dependent_mut(|_, Bridge { worker, wires }| {
            if let Some(control) = self.control.as_mut().filter(|_| self.next_sample <= now) {
                self.probability.set(control.sample(&worker.tally(EGRESS, now).link));
                self.next_sample = now + control.period();
            }
            worker_step(worker, now);
            wires[EGRESS].collect(&mut on_sent);
            Ok(())
        })
    }

    /// Leaves everything before `now` out of the statistics.
    pub fn restart_statistics(&mut self, now: Instant) {
        let tally = self.collect(now);
        self.meter.restart(tally);
    }

    /// The statistics up to `now`.
    pub fn statistics(&mut self, now: Instant) -> Statistics {
        let tally = self.collect(now);
        self.meter.statistics(&tally)
    }

    fn collect(&mut self, now: Instant) -> Tally {
        self.bridge.with_dependent_mut(|_, Bridge { worker, .. }| {
            self.meter.timings.absorb(worker.timings(EGRESS));
            let mut tally = worker.tally(EGRESS, now);
            // The wire has taken them all, though the worker has yet to look.
            tally.unsent.pending = 0;
            tally
        })
    }
}

impl<'arena> Bridge<'arena> {
    fn new(
        depot: &Depot<'arena>,
        links: Vec<WiredLink<'arena>>,
        fill_frames: [usize; 2],
    ) -> Result<Self, SettingError> {
        let layout = Layout { mode: Mode::Bridge, ports: 2, workers: 1 };
        let states = [PortState::default(), PortState::default()];
        let shared = Arc::new(Shared::new(layout, states.into()).map_err(no_memory)?);
        let (mut workers, _) = worker::build_workers(&shared, depot, links);
        let mut worker = workers.remove(0);
        let mut wires = Vec::new();
        for (number, frames) in fill_frames.into_iter().enumerate() {
            let port = MemoryPort::new(frames, depot).map_err(no_memory)?;
            worker.connect(number, port.transmitter);
            worker.add_queue(
                number,
                0,
                Intake::new(number, Some(layout.partner(number)), Framing::Raw),
                port.receiver,
            );
            wires.push(port.wire);
        }
        Ok(Self { worker, wires })
    }
}

/// All that the worker does, and nothing that stands for the kernel. The benchmark counts it by this name.
#[inline(never)]
fn worker_step(worker: &mut Worker, now: Instant) {
    worker.step(|| now, Poll::Spin);
}

fn no_memory(error: impl ToString) -> SettingError {
    SettingError::new("memory", error.to_string())
}

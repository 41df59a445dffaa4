//! The router's packet path on a port in memory and in virtual time, for tests and benchmarks.

use narrows_aqm::{ControlLoop, Instant, LinkConfig, SettingError};
use self_cell::{MutBorrow, self_cell};

use crate::frames::{Arena, Depot, Frame, Geometry, Pool};
use crate::port::BATCH;
use crate::recording::Taps;
use crate::shared::PortState;
use crate::statistics::{Meter, Tally};
use crate::worker::{Egress, Intake};
use crate::{RouterError, Statistics};

const CHUNK_BYTES: usize = 2048;

/// What holds frames.
struct Path<'arena> {
    pool: Pool<'arena>,
    arrived: Vec<Frame<'arena>>,
    batch: Vec<Frame<'arena>>,
    egress: Egress<'arena>,
}

self_cell!(
    struct PathInArena {
        owner: MutBorrow<Arena>,
        #[not_covariant]
        dependent: Path,
    }
);

/// One direction of the router, with its control loop run in line.
pub struct Pipeline {
    path: PathInArena,
    intake: Intake,
    port: [PortState; 1],
    meter: Meter,
    control: Option<ControlLoop>,
    next_sample: Instant,
}

impl Pipeline {
    /// A pipeline whose link may hold `link_frames` frames.
    pub fn new(config: &LinkConfig, link_frames: usize) -> Result<Self, SettingError> {
        let frames = link_frames + BATCH;
        let arena = Arena::new(Geometry { chunk_bytes: CHUNK_BYTES, frames, jumbo_frames: 0 }, false)
            .map_err(|error| SettingError::new("memory", error.to_string()))?;
        let mut control = None;
        let path = PathInArena::try_new(MutBorrow::new(arena), |arena| {
            let link;
            (link, control) = config.build(1)?;
            Ok(Path {
                pool: Depot::new(arena.borrow_mut()).sole_pool(),
                arrived: Vec::with_capacity(frames),
                batch: Vec::with_capacity(BATCH),
                egress: Egress::new(link, link_frames, Taps::default()),
            })
        })?;
        let (intake, port) = (Intake::new(0, Some(0), false), Default::default());
        Ok(Self { path, intake, port, meter: Meter::new(), control, next_sample: Instant::ZERO })
    }

    /// Copies a frame to the receive ring, as the kernel would. False if it does not fit a free frame.
    #[inline]
    pub fn offer(&mut self, bytes: &[u8]) -> bool {
        self.path.with_dependent_mut(|_, path| {
            path.pool.copy(bytes).map(|frame| path.arrived.push(frame)).is_some()
        })
    }

    /// Runs one round of the worker at `now`, and shows each frame that left to `on_sent`.
    #[inline]
    pub fn poll(&mut self, now: Instant, mut on_sent: impl FnMut(&[u8])) -> Result<(), RouterError> {
        self.path.with_dependent_mut(|_, Path { pool, arrived, batch, egress }| {
            if let Some(control) = self.control.as_mut().filter(|_| self.next_sample <= now) {
                let link = egress.tally(now, pool).link;
                egress.set_probability(control.sample(&link));
                self.next_sample = now + control.period();
            }
            if arrived.len() <= BATCH {
                batch.append(arrived);
            } else {
                batch.extend(arrived.drain(..BATCH));
            }
            self.intake.sort(
                batch,
                &self.port,
                pool,
                #[inline(always)]
                |_, frame, pool| egress.admit(now, frame, pool),
            );
            egress.release(now, BATCH, pool);
            for frame in egress.staged.drain(..) {
                on_sent(frame.bytes());
                pool.put(frame);
            }
        });
        Ok(())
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
        self.path.with_dependent_mut(|_, Path { pool, egress, .. }| {
            self.meter.absorb(&mut egress.timings);
            egress.tally(now, pool)
        })
    }
}

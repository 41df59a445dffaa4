//! The router's packet path on a port in memory and in virtual time, for tests and benchmarks.

use std::collections::VecDeque;

use narrows_aqm::{ControlLoop, Instant, LinkConfig, Probability, SettingError};

use crate::heap_frame::HeapFrame;
use crate::lane::Lane;
use crate::port::{BATCH, Receiver, Transmitter, Unsent};
use crate::{RouterError, Statistics};

const FRAME_CAPACITY_BYTES: usize = 2048;

struct MemoryReceiver {
    free: Vec<HeapFrame>,
    arrived: VecDeque<HeapFrame>,
}

impl Receiver for MemoryReceiver {
    type Frame = HeapFrame;

    #[inline]
    fn receive(&mut self, batch: &mut Vec<HeapFrame>, most: usize) {
        batch.extend(self.arrived.drain(..self.arrived.len().min(most)));
    }

    #[inline]
    fn recycle(&mut self, frame: HeapFrame) {
        self.free.push(frame);
    }
}

struct MemoryTransmitter(Vec<HeapFrame>);

impl Transmitter<HeapFrame> for MemoryTransmitter {
    fn room(&self) -> usize {
        BATCH - self.0.len()
    }

    #[inline]
    fn stage(&mut self, frame: HeapFrame) {
        self.0.push(frame);
    }

    fn flush(&mut self, _recycle: impl FnMut(HeapFrame)) -> Result<(), RouterError> {
        Ok(())
    }

    fn unsent(&self) -> Unsent {
        Unsent::default()
    }
}

/// One direction of the router, with its control loop run in line.
pub struct Pipeline {
    lane: Lane<MemoryReceiver, MemoryTransmitter>,
    control: Option<ControlLoop>,
    next_sample: Instant,
    probability: Probability,
}

impl Pipeline {
    /// A pipeline whose link may hold `link_frames` frames.
    pub fn new(config: &LinkConfig, link_frames: usize) -> Result<Self, SettingError> {
        let (link, control) = config.build(1)?;
        let frames = link_frames + BATCH;
        let free = HeapFrame::pool(frames, FRAME_CAPACITY_BYTES);
        let receiver = MemoryReceiver { free, arrived: VecDeque::with_capacity(frames) };
        let lane = Lane::new(receiver, link, link_frames, MemoryTransmitter(Vec::with_capacity(BATCH)));
        Ok(Self { lane, control, next_sample: Instant::ZERO, probability: Probability::ZERO })
    }

    /// Copies a frame to the receive ring, as the kernel would. False if no frame is free.
    #[inline]
    pub fn offer(&mut self, bytes: &[u8]) -> bool {
        let Some(mut frame) = self.lane.receiver.free.pop() else { return false };
        frame.0.clear();
        frame.0.extend_from_slice(bytes);
        self.lane.receiver.arrived.push_back(frame);
        true
    }

    /// Runs one round of the worker at `now`, and shows each frame that left to `on_sent`.
    #[inline]
    pub fn poll(&mut self, now: Instant, mut on_sent: impl FnMut(&[u8])) -> Result<(), RouterError> {
        if let Some(control) = self.control.as_mut().filter(|_| self.next_sample <= now) {
            self.probability = control.sample(&self.lane.tally(now).link);
            self.next_sample = now + control.period();
        }
        self.lane.poll(|| now, self.probability)?;
        for frame in self.lane.transmitter.0.drain(..) {
            on_sent(&frame.0);
            self.lane.receiver.recycle(frame);
        }
        Ok(())
    }

    /// Leaves everything before `now` out of the statistics.
    pub fn restart_statistics(&mut self, now: Instant) {
        self.lane.restart_statistics(now);
    }

    /// The statistics up to `now`.
    pub fn statistics(&mut self, now: Instant) -> Statistics {
        self.lane.statistics(now)
    }
}

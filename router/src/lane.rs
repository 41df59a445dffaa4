//! One direction of the bridge: receive, link, transmit.

use std::hint::black_box;

use narrows_aqm::{Instant, Link, Packet, Probability};

use crate::RouterError;
use crate::packet::{finish_checksum, is_ecn_capable};
use crate::port::{BATCH, Frame, Receiver, Transmitter};
use crate::statistics::{Meter, Statistics, Tally};

/// Long batches save system calls, but the frames of one must stay in the cache until they are sent.
const BATCH_BYTES: usize = 48 * 1024;

pub(crate) struct Lane<R: Receiver, T> {
    pub receiver: R,
    pub transmitter: T,
    link: Link<R::Frame>,
    /// Holding more would eat into the fill ring's reserve.
    link_frames: usize,
    refused_for_frames: u64,
    ecn_capable: u64,
    batch: Vec<R::Frame>,
    /// What [`BATCH_BYTES`] came to in the last batch.
    batch_frames: usize,
    meter: Meter,
}

impl<R: Receiver, T: Transmitter<R::Frame>> Lane<R, T> {
    pub fn new(receiver: R, mut link: Link<R::Frame>, link_frames: usize, transmitter: T) -> Self {
        link.reserve(link_frames);
        let (batch, meter) = (Vec::with_capacity(BATCH), Meter::new());
        Self {
            receiver,
            transmitter,
            link,
            link_frames,
            refused_for_frames: 0,
            ecn_capable: 0,
            batch,
            batch_frames: BATCH,
            meter,
        }
    }

    /// Moves up to a batch in and a batch out, and says whether anything moved.
    #[inline]
    pub fn poll(
        &mut self,
        clock: impl Fn() -> Instant,
        probability: Probability,
    ) -> Result<bool, RouterError> {
        self.link.set_probability(probability);
        let now = clock();
        let received = self.receive(now);
        // On a fast link, much of a batch falls due while it is being taken in.
        let moved = received + self.release(if received > 0 { clock() } else { now });
        self.transmitter.flush(|frame| self.receiver.recycle(frame))?;
        self.receiver.refill();
        Ok(moved > 0)
    }

    #[inline]
    fn receive(&mut self, now: Instant) -> usize {
        self.receiver.receive(&mut self.batch, self.batch_frames);
        let received = self.batch.len();
        if received == 0 {
            return 0;
        }
        let bytes: usize = self.batch.iter().map(|frame| frame.len_bytes() as usize).sum();
        self.batch_frames = (BATCH_BYTES * received / bytes.max(1)).clamp(1, BATCH);
        // Each frame is on a page of its own. Touched in one short loop, their misses overlap.
        black_box(self.batch.iter_mut().fold(0, |all, frame| all ^ frame.bytes_mut().first().unwrap_or(&0)));
        for mut frame in self.batch.drain(..) {
            if self.link.held() >= self.link_frames {
                self.refused_for_frames += 1;
                self.receiver.recycle(frame);
                continue;
            }
            let bytes = frame.bytes_mut();
            self.ecn_capable += u64::from(is_ecn_capable(bytes));
            finish_checksum(bytes);
            self.link.enqueue(now, frame, &mut |dropped, _| self.receiver.recycle(dropped));
        }
        received
    }

    #[inline]
    fn release(&mut self, now: Instant) -> usize {
        let room = self.transmitter.room();
        for released in 0..room {
            let Some(departure) = self.link.release(now, &mut |dropped, _| self.receiver.recycle(dropped))
            else {
                return released;
            };
            self.meter.record(now, &departure);
            self.transmitter.stage(departure.packet);
        }
        room
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.link.next_deadline()
    }

    pub fn tally(&mut self, now: Instant) -> Tally {
        Tally {
            link: self.link.snapshot(now, &mut |dropped, _| self.receiver.recycle(dropped)),
            refused_for_frames: self.refused_for_frames,
            ecn_capable: self.ecn_capable,
            delay_sum_ns: self.meter.delay_sum_ns,
            unsent: self.transmitter.unsent(),
        }
    }

    pub fn restart_statistics(&mut self, now: Instant) {
        let tally = self.tally(now);
        self.meter.restart(tally);
    }

    pub fn statistics(&mut self, now: Instant) -> Statistics {
        let tally = self.tally(now);
        self.meter.statistics(&tally)
    }
}

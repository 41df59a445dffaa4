//! One direction of the bridge: receive, link, transmit.

use narrows_aqm::{Instant, Link, Probability};

use crate::RouterError;
use crate::packet::finish_checksum;
use crate::port::{BATCH, Frame, Receiver, Transmitter};
use crate::statistics::{Meter, Statistics, Tally};

pub(crate) struct Lane<R: Receiver, T> {
    pub receiver: R,
    pub transmitter: T,
    link: Link<R::Frame>,
    /// Holding more would eat into the fill ring's reserve.
    link_frames: usize,
    refused_for_frames: u64,
    batch: Vec<R::Frame>,
    meter: Meter,
}

impl<R: Receiver, T: Transmitter<R::Frame>> Lane<R, T> {
    pub fn new(receiver: R, mut link: Link<R::Frame>, link_frames: usize, transmitter: T) -> Self {
        link.reserve(link_frames);
        let (batch, meter) = (Vec::with_capacity(BATCH), Meter::new());
        Self { receiver, transmitter, link, link_frames, refused_for_frames: 0, batch, meter }
    }

    /// Moves up to a batch in and a batch out, and says whether anything moved.
    #[inline]
    pub fn poll(&mut self, now: Instant, probability: Probability) -> Result<bool, RouterError> {
        self.link.set_probability(probability);
        let moved = self.receive(now) + self.release(now);
        self.transmitter.flush(|frame| self.receiver.recycle(frame))?;
        self.receiver.refill();
        Ok(moved > 0)
    }

    #[inline]
    fn receive(&mut self, now: Instant) -> usize {
        self.receiver.receive(&mut self.batch);
        let received = self.batch.len();
        for mut frame in self.batch.drain(..) {
            if self.link.held() >= self.link_frames {
                self.refused_for_frames += 1;
                self.receiver.recycle(frame);
                continue;
            }
            finish_checksum(frame.bytes_mut());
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

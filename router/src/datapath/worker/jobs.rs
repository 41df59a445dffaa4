//! What other threads ask of a worker.

use narrows_aqm::{Instant, Link};
use narrows_formats::budget::BATCH;
use narrows_formats::statistics::{Tally, Timings};

use super::intake::Intake;
use super::{Queue, Worker, owned};
use crate::datapath::frames::{Frame, Loans};
use crate::datapath::port::{Receiver, Transmitter};
use crate::datapath::shared::SharedProbability;

impl<'arena> Worker<'arena> {
    pub fn add_queue(
        &mut self,
        port: usize,
        number: u32,
        intake: Intake,
        receiver: Box<dyn Receiver<'arena> + 'arena>,
    ) {
        self.queues.push(Queue { port, number, receiver, intake, batch_frames: BATCH });
        self.list_descriptors();
    }

    /// Gives each with its number.
    pub fn remove_queues(&mut self, port: usize) -> Vec<(u32, Box<dyn Receiver<'arena> + 'arena>)> {
        let removed = self
            .queues
            .extract_if(.., |queue| queue.port == port)
            .map(|queue| (queue.number, queue.receiver))
            .collect();
        self.list_descriptors();
        removed
    }

    pub fn give_back_frames(&mut self, most: usize) {
        self.pool.give_back(most);
    }

    pub fn connect(&mut self, port: usize, transmitter: Box<dyn Transmitter<'arena> + 'arena>) {
        owned(&mut self.links, port).egress.connect(transmitter);
    }

    /// Returns the job of closing the transmitter.
    pub fn disconnect(&mut self, port: usize) -> impl FnOnce() -> Option<Loans<'arena>> + Send + use<'arena> {
        owned(&mut self.links, port).egress.disconnect(&mut self.pool)
    }

    /// Gives a link's totals, and its timings since the last call, for which `blank` is the replacement.
    pub fn collect(&mut self, port: usize, blank: Timings) -> (Tally, Timings) {
        (self.tally(port, self.shared.now()), std::mem::replace(self.timings(port), blank))
    }

    pub fn tally(&mut self, port: usize, now: Instant) -> Tally {
        owned(&mut self.links, port).egress.tally(now, &mut self.pool)
    }

    pub fn timings(&mut self, port: usize) -> &mut Timings {
        &mut owned(&mut self.links, port).egress.timings
    }

    /// Changes a link's settings, and where its probability comes from, at one stroke. Returns the old ones.
    pub fn adopt(
        &mut self,
        port: usize,
        mut successor: Link<Frame<'arena>>,
        link_frames: usize,
        probability: SharedProbability,
    ) -> Link<Frame<'arena>> {
        let (link, now) = (owned(&mut self.links, port), self.shared.now());
        link.egress.set_probability(link.probability.get());
        link.egress.adopt(now, &mut successor, link_frames, &mut self.pool);
        link.probability = probability;
        self.publish(now);
        successor
    }
}

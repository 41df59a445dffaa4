//! What befalls packets after the shaper, one stage for each impairment. A link without any pays nothing.

mod loss;
mod stage;
mod varied_delay;

use crate::{DropReason, Instant, LinkConfig, Packet, Rng};
use loss::LossProcess;
pub use loss::{GilbertElliott, Loss};
use stage::{Impairment, Transit};
use varied_delay::VariedDelay;

pub(crate) struct Impairments {
    stages: Vec<Box<dyn Impairment>>,
    /// After a cut in the delay, packets wait behind the last that entered before it, which is due then.
    held_until: Instant,
    /// Whether there is a stage, or packets may still be held.
    is_active: bool,
}

impl Impairments {
    /// Each stage has a random stream of its own. A new one forks last, so that the others' draws stay the same.
    pub fn new(config: &LinkConfig, streams: &mut Rng) -> Self {
        let delay_stream = streams.fork();
        let loss_stream = streams.fork();
        let stages = [
            boxed(config.loss.as_ref().map(|loss| LossProcess::new(loss, loss_stream))),
            boxed(VariedDelay::new(config, delay_stream)),
        ];
        let stages = Vec::from_iter(stages.into_iter().flatten());
        Self { is_active: !stages.is_empty(), stages, held_until: Instant::ZERO }
    }

    #[inline]
    pub fn is_active(&self) -> bool {
        self.is_active
    }

    pub fn may_reorder(&self) -> bool {
        self.stages.iter().any(|stage| stage.reorders())
    }

    /// Gives the packet's new time at the far end, or why it is lost.
    pub fn apply(
        &mut self,
        packet: &mut dyn Packet,
        sent_at: Instant,
        due: Instant,
    ) -> Result<Instant, DropReason> {
        self.is_active = !self.stages.is_empty() || due < self.held_until;
        let mut transit = Transit { packet, sent_at, due: due.max(self.held_until) };
        self.stages.iter_mut().try_for_each(|stage| stage.apply(&mut transit))?;
        Ok(transit.due)
    }

    /// Exchanges stages with `successor`. The last packet in flight is due at `last_due`.
    pub fn adopt(&mut self, successor: &mut Self, last_due: Instant) {
        std::mem::swap(self, successor);
        self.held_until = last_due;
        self.is_active = true;
        self.stages.iter_mut().for_each(|stage| stage.follow(&successor.stages, last_due));
    }
}

fn boxed(stage: Option<impl Impairment>) -> Option<Box<dyn Impairment>> {
    stage.map(|stage| Box::new(stage) as _)
}

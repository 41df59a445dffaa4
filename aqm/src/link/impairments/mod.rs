//! What befalls packets after the shaper, one stage for each impairment. A link without any pays nothing.

mod added_delay;
mod classifier;
mod jitter;
mod loss;
mod mishap;
mod reorder;
mod stage;
mod varied_delay;

use crate::{DropReason, Instant, LinkConfig, Packet, Rng};
use added_delay::AddedDelay;
use classifier::Classifier;
pub use jitter::{Distribution, Jitter, ShapedJitter};
use loss::LossProcess;
pub(crate) use loss::LossStates;
pub use loss::{GilbertElliott, Loss};
use mishap::{Corruption, Duplication};
use reorder::HoldingBack;
pub use reorder::{HoldBack, Reorder};
pub(super) use stage::Fate;
use stage::{Impairment, Transit};
use varied_delay::VariedDelay;

pub(crate) struct Impairments {
    classifier: Classifier,
    stages: Vec<Box<dyn Impairment>>,
    /// After a cut in the delay, packets wait behind the last that entered before it, which is due then.
    held_until: Instant,
    /// Whether there is a stage, or packets may still be held.
    is_active: bool,
    may_duplicate: bool,
}

impl Impairments {
    /// Each stage has a random stream of its own. A new one forks last, so that the others' draws stay the same.
    pub fn new(config: &LinkConfig, streams: &mut Rng) -> Self {
        let [delay_stream, loss_stream, reorder_stream, corrupt_stream, duplicate_stream] =
            std::array::from_fn(|_| streams.fork());
        let classes = config.treatments();
        let duplication = Duplication::new(&classes, duplicate_stream);
        let may_duplicate = duplication.is_some();
        let stages = [
            boxed(LossProcess::new(&classes, loss_stream)),
            boxed(VariedDelay::new(&classes, delay_stream)),
            boxed(HoldingBack::new(&classes, reorder_stream)),
            boxed(AddedDelay::new(&config.added_delays)),
            boxed(Corruption::new(&classes, corrupt_stream)),
            boxed(duplication),
        ];
        let stages = Vec::from_iter(stages.into_iter().flatten());
        Self {
            classifier: Classifier::new(&config.all_rules()),
            is_active: !stages.is_empty(),
            stages,
            held_until: Instant::ZERO,
            may_duplicate,
        }
    }

    pub fn is_active(&self) -> bool {
        self.is_active
    }

    #[inline]
    pub fn may_duplicate(&self) -> bool {
        self.may_duplicate
    }

    pub fn may_reorder(&self) -> bool {
        self.stages.iter().any(|stage| stage.reorders())
    }

    /// Gives what becomes of a packet that would be due at `plain_due`, or why it is lost.
    pub(super) fn apply(
        &mut self,
        packet: &mut dyn Packet,
        sent_at: Instant,
        elapsed_ns: Option<u64>,
        plain_due: Instant,
    ) -> Result<Fate, DropReason> {
        self.is_active = !self.stages.is_empty() || plain_due < self.held_until;
        let fate = Fate { due: plain_due.max(self.held_until), is_corrupted: false, is_duplicated: false };
        let class = self.classifier.class_of(packet);
        let mut transit = Transit { packet, class, sent_at, elapsed_ns, fate };
        self.stages.iter_mut().try_for_each(|stage| stage.apply(&mut transit))?;
        Ok(transit.fate)
    }

    /// Exchanges stages with `successor`. The last packet in flight is due at `last_due`.
    pub fn adopt(&mut self, successor: &mut Self, last_due: Instant) {
        std::mem::swap(self, successor);
        self.held_until = last_due;
        self.is_active = true;
        // Packets in flight may be waiting for their copies.
        self.may_duplicate |= successor.may_duplicate;
        let has_same_classes = self.classifier.follow(&mut successor.classifier);
        let earlier = if has_same_classes { successor.stages.as_slice() } else { &[] };
        self.stages.iter_mut().for_each(|stage| stage.follow(earlier, last_due));
    }
}

fn boxed(stage: Option<impl Impairment>) -> Option<Box<dyn Impairment>> {
    stage.map(|stage| Box::new(stage) as _)
}

//! What every impairment is.

use std::any::Any;

use crate::{DropReason, Instant, Packet};

/// A packet that has left the shaper.
pub(super) struct Transit<'a> {
    pub packet: &'a mut dyn Packet,
    /// The position of its rule or, without one, the number of rules.
    pub class: usize,
    /// When its last bit left.
    pub sent_at: Instant,
    /// That time, as schedules and traces count it. `None` until they have begun.
    pub elapsed_ns: Option<u64>,
    pub fate: Fate,
}

/// What becomes of a packet that is not lost.
pub(in crate::link) struct Fate {
    /// When it is to reach the far end.
    pub due: Instant,
    pub is_corrupted: bool,
    pub is_duplicated: bool,
}

/// One stage after the shaper. It may change a packet or its time, or drop it, and must not allocate.
pub(super) trait Impairment: Any + Send {
    fn apply(&mut self, transit: &mut Transit) -> Result<(), DropReason>;

    /// Whether it can make a packet due before an earlier one, for which the delay line needs room.
    fn reorders(&self) -> bool {
        false
    }

    /// Takes over a running link from the `earlier` stages, which are given only if their classes were the same.
    /// The last packet in flight is due at `last_due`.
    fn follow(&mut self, _earlier: &[Box<dyn Impairment>], _last_due: Instant) {}
}

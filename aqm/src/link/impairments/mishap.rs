//! Corruption and duplication, each of which befalls a share of the packets.

use super::stage::{Impairment, Transit};
use crate::config::Treatment;
use crate::units::Share;
use crate::{DropReason, Probability, Rng};

struct Chances {
    by_class: Vec<Probability>,
    rng: Rng,
}

impl Chances {
    /// `None` if all are zero.
    fn new(shares: impl Iterator<Item = Share>, rng: Rng) -> Option<Self> {
        let by_class = Vec::from_iter(shares.map(|share| Probability::clamped(share.get())));
        by_class.iter().any(|&chance| chance > Probability::ZERO).then_some(Self { by_class, rng })
    }

    fn strikes(&mut self, transit: &Transit) -> bool {
        self.by_class[transit.class].sample(&mut self.rng)
    }
}

pub(super) struct Corruption(Chances);

impl Corruption {
    pub fn new(classes: &[Treatment], rng: Rng) -> Option<Self> {
        Chances::new(classes.iter().map(|class| class.corrupt), rng).map(Self)
    }
}

impl Impairment for Corruption {
    fn apply(&mut self, transit: &mut Transit) -> Result<(), DropReason> {
        transit.fate.is_corrupted =
            self.0.strikes(transit) && transit.packet.flip_bit(self.0.rng.next_unit());
        Ok(())
    }
}

pub(super) struct Duplication(Chances);

impl Duplication {
    pub fn new(classes: &[Treatment], rng: Rng) -> Option<Self> {
        Chances::new(classes.iter().map(|class| class.duplicate), rng).map(Self)
    }
}

impl Impairment for Duplication {
    fn apply(&mut self, transit: &mut Transit) -> Result<(), DropReason> {
        transit.fate.is_duplicated = self.0.strikes(transit);
        Ok(())
    }
}

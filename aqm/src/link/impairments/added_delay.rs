//! A further delay for some traffic, beyond all that the link does. The lab gives each flow its round trip so.

use super::classifier::Classifier;
use super::stage::{Impairment, Transit};
use crate::DropReason;
use crate::rules::{DelayRule, Rule};

pub(super) struct AddedDelay {
    classifier: Classifier,
    delays_ns: Vec<u64>,
}

impl AddedDelay {
    pub fn new(rules: &[DelayRule]) -> Option<Self> {
        (!rules.is_empty()).then(|| Self {
            classifier: Classifier::new(&Vec::from_iter(rules.iter().map(Rule::from))),
            delays_ns: rules.iter().map(|rule| rule.delay.nanos()).chain([0]).collect(),
        })
    }
}

impl Impairment for AddedDelay {
    fn apply(&mut self, transit: &mut Transit) -> Result<(), DropReason> {
        let delay_ns = self.delays_ns[self.classifier.class_of(transit.packet)];
        transit.fate.due = transit.fate.due.plus_nanos(delay_ns);
        Ok(())
    }

    fn reorders(&self) -> bool {
        true
    }
}

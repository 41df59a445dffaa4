//! New settings for a running router.

use narrows_aqm::ControlLoop;
use narrows_aqm::rules::DelayRule;
use narrows_aqm::units::Span;

use super::Control;
use crate::datapath::shared::SharedProbability;
use crate::{RouterConfig, RouterError};

impl Control<'_> {
    /// `config` has its defaults filled in. Everything that can fail comes before anything is changed.
    pub(super) fn reconfigure(&mut self, config: RouterConfig) -> Result<(), RouterError> {
        let config = self.config.changed_to(config)?;
        let tallies: Vec<_> = self.links.iter_mut().map(|link_control| *link_control.tally.read()).collect();
        let held: Vec<_> = tallies.iter().map(|tally| tally.link.held as usize).collect();
        // After a cut in the delay, packets wait behind those in flight for as long as the old one.
        let mut meanwhile = config.clone();
        for (((_, new), (_, old)), _) in
            meanwhile.ports.0.iter_mut().zip(&self.config.ports.0).zip(&held).filter(|(_, held)| **held > 0)
        {
            let shortfall_s = old.longest_delay().seconds() - new.longest_delay().seconds();
            new.added_delays.push(DelayRule::new(Span::from_seconds(shortfall_s)));
        }
        let link_frames = self.budget.shares_for(&meanwhile, &held)?;

        self.changes += 1;
        let mut successors = Vec::new();
        for (port, (old, new)) in self.config.ports.0.iter().zip(&config.ports.0).enumerate() {
            if old != new || link_frames[port] != self.budget.link_frames[port] {
                // A fresh stream each time, or every change would replay the same losses.
                let seed = config.link_seed(port).wrapping_add(self.changes << 32);
                let (mut link, control) = new.1.build_successor(seed, &tallies[port].link)?;
                link.reserve(link_frames[port]);
                successors.push((port, link, control));
            }
        }
        for (port, link, control) in successors {
            let probability = SharedProbability::default();
            probability.set(control.as_ref().map(ControlLoop::probability).unwrap_or_default());
            let (frames, source) = (link_frames[port], probability.clone());
            self.mailboxes.call_owner(port, move |worker| worker.adopt(port, link, frames, source))?;
            self.links[port].replace_law(self.mailboxes.shared.now(), control, probability);
        }
        self.config = config;
        self.budget.link_frames = link_frames;
        Ok(())
    }
}

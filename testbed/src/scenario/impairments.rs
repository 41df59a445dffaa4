//! Rules and clocks, as a scenario's links have them.

use narrows_aqm::rules::{DelayRule, Rule};
use narrows_aqm::units::Span;
use narrows_aqm::{Clock, LinkConfig, SettingError};

use super::Scenario;

impl Scenario {
    /// What may surprise in its runs, a sentence each.
    #[doc(hidden)]
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.phase_warnings();
        let has_late_start =
            self.flows.iter().all(|group| group.start.is_some_and(|start| start.high.nanos() > 0));
        for (name, link) in self.links_with_own_delays() {
            warnings.extend(link.jitter_warning().map(|warning| format!("`{name}`: {warning}")));
            if link.clock == Some(Clock::FirstPacket) && self.probe != Some(false) && has_late_start {
                warnings.push(format!(
                    "the probe is the first packet on `{name}`, and starts its clock before any flow; set `probe: false`"
                ));
            }
        }
        warnings
    }

    pub(super) fn check_rules(&self, link: &LinkConfig) -> Result<(), SettingError> {
        for (index, rule) in link.rules.iter().flatten().enumerate() {
            self.check_rule(rule).map_err(|error| error.under(&index.to_string()).under("rules"))?;
        }
        Ok(())
    }

    fn check_rule(&self, rule: &Rule) -> Result<(), SettingError> {
        let conditions = [
            ("address", rule.address.is_some()),
            ("source", rule.source.is_some()),
            ("destination", rule.destination.is_some()),
            ("port", rule.port.is_some()),
            ("source_port", rule.source_port.is_some()),
            ("destination_port", rule.destination_port.is_some()),
        ];
        for (key, is_given) in conditions {
            SettingError::unless(
                !is_given,
                key,
                "is for `run` and `shell`; in a scenario, select by `group` or `protocol`",
            )?;
        }
        let Some(name) = &rule.group else { return Ok(()) };
        let names = Vec::from_iter(self.flows.iter().filter_map(|group| group.name.as_deref()));
        let problem = format!(
            "there is no group `{}`; choose from: {}",
            name.escape_debug(),
            names.join(", ").escape_debug()
        );
        SettingError::unless(names.contains(&name.as_str()), "group", problem)
    }

    /// Tells a link's rules how an engine's packets show their group. `conditions_of` takes a group's position.
    pub(crate) fn resolve_groups(
        &self,
        link: &mut LinkConfig,
        conditions_of: impl Fn(usize) -> Vec<DelayRule>,
    ) {
        for rule in link.rules.iter_mut().flatten().filter(|rule| rule.group.is_some()) {
            let positions = (0..self.flows.len()).filter(|&position| self.flows[position].name == rule.group);
            let mut alternatives = Vec::from_iter(positions.flat_map(&conditions_of));
            if let Some(protocol) = rule.protocol {
                alternatives
                    .retain_mut(|conditions| *conditions.protocol.get_or_insert(protocol) == protocol);
            }
            alternatives.iter_mut().for_each(|conditions| conditions.delay = Span::default());
            rule.resolved = Some(alternatives);
        }
    }
}

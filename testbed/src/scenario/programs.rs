//! Groups that run the user's own programs.

use std::path::Path;

use narrows_aqm::SettingError;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Group, Scenario};

/// Each has a pair of addresses in its group's /24.
const MOST_COMMAND_FLOWS: u32 = 100;

/// One of a flow's two programs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// The group's `command`.
    #[default]
    Client,
    /// Its `server`.
    Server,
}

impl Role {
    pub(crate) fn name(self) -> &'static str {
        if self == Self::Client { "client" } else { "server" }
    }
}

impl Group {
    pub(super) fn complete_programs(&mut self) -> Result<(), SettingError> {
        if self.command.is_none() {
            let keys = [
                ("server", self.server.is_some()),
                ("sender", self.sender.is_some()),
                ("env", self.env.is_some()),
            ];
            return keys.into_iter().try_for_each(|(key, is_set)| {
                SettingError::unless(!is_set, key, "needs a `command` beside it")
            });
        }
        for (key, is_set) in [
            ("access", self.access.is_some()),
            ("packet", self.packet.is_some()),
            ("l4s", self.l4s.is_some()),
        ] {
            SettingError::unless(
                !is_set,
                key,
                "is not for a `command`, whose programs choose that themselves",
            )?;
        }
        for (key, line) in [("command", &self.command), ("server", &self.server)] {
            let is_line = line.as_ref().is_none_or(|line| !line.trim().is_empty() && !line.contains('\0'));
            SettingError::unless(is_line, key, "must be a shell command")?;
        }
        for (name, value) in self.env.iter().flatten() {
            let is_name = name.starts_with(|first: char| !first.is_ascii_digit())
                && name.chars().all(|character| character.is_ascii_alphanumeric() || character == '_');
            SettingError::unless(is_name, name, "is not a variable's name: letters, digits and `_`")
                .and(SettingError::unless(!value.contains('\0'), name, "must not hold a zero byte"))
                .map_err(|error| error.under("env"))?;
        }
        let rule = format!("may be at most {MOST_COMMAND_FLOWS} for a `command`");
        SettingError::unless(self.count.is_none_or(|count| count <= MOST_COMMAND_FLOWS), "count", rule)?;
        let has_sender = *self.sender.get_or_insert_default() == Role::Client || self.server.is_some();
        SettingError::unless(has_sender, "sender", "needs a `server` beside it")
    }
}

impl Scenario {
    /// Whether a run would start any of the user's programs.
    pub fn runs_programs(&self) -> bool {
        self.flows.iter().any(|group| group.command.is_some() && group.count != Some(0))
    }

    /// Gives its programs their working folder, and each varied key as a variable.
    pub(super) fn inform_programs(&mut self, folder: &Path, varied: &Map<String, Value>) {
        let variable = |(key, value): (&String, &Value)| {
            let name =
                key.to_ascii_uppercase().replace(|character: char| !character.is_ascii_alphanumeric(), "_");
            let text = self
                .variable_at(key)
                .or(value.as_str())
                .map_or_else(|| value.to_string(), |text| text.replace('\0', ""));
            (format!("NARROWS_VARY_{name}"), text)
        };
        let variables = Vec::from_iter(varied.iter().map(variable));
        for group in self.flows.iter_mut().filter(|group| group.command.is_some()) {
            self.folder = Some(folder.to_owned());
            variables
                .iter()
                .cloned()
                .for_each(|(name, text)| _ = group.env.get_or_insert_default().insert(name, text));
        }
    }

    /// The text of a key such as `flows.0.env.VERSION`, in which 1.10 is not 1.1.
    fn variable_at(&self, key: &str) -> Option<&str> {
        let (position, name) = key.strip_prefix("flows.")?.split_once(".env.")?;
        self.flows.get(position.parse::<usize>().ok()?)?.env.as_ref()?.get(name).map(String::as_str)
    }
}

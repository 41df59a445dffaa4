//! Where a setting is, and what is wrong with it.

/// A setting that breaks a rule.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {rule}", path.join("."))]
pub struct SettingError {
    path: Vec<String>,
    rule: String,
}

impl SettingError {
    /// The setting `key` breaks `rule`.
    pub fn new(key: &str, rule: impl Into<String>) -> Self {
        Self { path: vec![key.to_owned()], rule: rule.into() }
    }

    /// That error, unless `holds`.
    pub fn unless(holds: bool, key: &str, rule: impl Into<String>) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::new(key, rule)) }
    }

    /// The same error, for settings that stand under the key `parent`.
    pub fn under(mut self, parent: &str) -> Self {
        self.path.insert(0, parent.to_owned());
        self
    }

    /// The keys that lead to the setting, outermost first.
    pub fn path(&self) -> &[String] {
        &self.path
    }

    /// The rule that it breaks.
    pub fn rule(&self) -> &str {
        &self.rule
    }
}

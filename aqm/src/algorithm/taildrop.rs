//! Tail-drop: no AQM. Packets are dropped only when the buffer is full.

use serde::{Deserialize, Serialize};

use super::{Algorithm, Context, Law, Modelled, Published};
use crate::SettingError;
use crate::units::Share;

/// Tail-drop's settings. It takes the keys that every AQM takes, but never signals early.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// Whether to mark ECN-capable packets instead of dropping them.
    pub ecn: Option<bool>,
    /// The probability above which even ECN-capable packets are dropped.
    pub drop_above: Option<Share>,
}

impl Algorithm for Config {
    type Discipline = Published;

    fn build(&mut self, _link: &Context) -> Result<Law<Published>, SettingError> {
        Ok(Law::unguarded(Published::default()))
    }

    fn modelled(&mut self) -> Option<&mut dyn Modelled> {
        None
    }
}

//! How an algorithm is named in a file.

use std::fmt;

use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::AqmConfig;

/// A name that is no algorithm's.
#[derive(Clone, Debug, thiserror::Error)]
#[error("unknown AQM `{}`; use one of {}", .0.escape_debug(), AqmConfig::KINDS.join(", "))]
pub struct UnknownKind(pub(super) String);

impl AqmConfig {
    /// Whether it gives any of the settings that a design would choose.
    #[doc(hidden)]
    pub fn gives_gains(&self) -> bool {
        let mut cleared = self.clone();
        cleared.modelled().into_iter().for_each(|law| law.clear_gains());
        cleared != *self
    }
}

impl Default for AqmConfig {
    fn default() -> Self {
        Self::TailDrop(Default::default())
    }
}

// Serde's own internal tagging buffers the map, which loses the place of an error inside it.
impl<'de> Deserialize<'de> for AqmConfig {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        source.deserialize_any(KindVisitor)
    }
}

struct KindVisitor;

impl<'de> Visitor<'de> for KindVisitor {
    type Value = AqmConfig;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an AQM's name, or its settings with `kind`")
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<AqmConfig, E> {
        name.parse().map_err(|_| E::unknown_variant(name, AqmConfig::KINDS))
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<AqmConfig, M::Error> {
        if map.next_key::<String>()?.as_deref() != Some("kind") {
            return Err(M::Error::missing_field("kind"));
        }
        map.next_value::<Kind>()?.0.read_settings(MapAccessDeserializer::new(map))
    }
}

/// The value of `kind`: a name, and nothing else.
struct Kind(AqmConfig);

impl<'de> Deserialize<'de> for Kind {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        KindVisitor.visit_str(&String::deserialize(source)?).map(Self)
    }
}

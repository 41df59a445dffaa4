//! The list of algorithms, and how one is named in a file.

use std::fmt;
use std::str::FromStr;

use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::{Context, Law};
use crate::SettingError;
use crate::design::Feedback;
use crate::queue::Signalling;
use crate::units::Share;

macro_rules! algorithms {
    ($($variant:ident: $module:ident = $name:literal $(| $alias:literal)*,)*) => {
        /// An algorithm with its settings.
        ///
        /// It is written as a name alone, or as a map whose first key is `kind`.
        #[derive(Clone, Debug, PartialEq, Serialize)]
        #[serde(tag = "kind")]
        #[non_exhaustive]
        pub enum AqmConfig {$(
            #[doc = concat!("`", $name, "`.")]
            #[serde(rename = $name)]
            $variant(super::$module::Config),
        )*}

        impl AqmConfig {
            /// Every algorithm's name.
            pub const KINDS: &[&str] = &[$($name),*];

            /// This algorithm's name.
            pub fn kind(&self) -> &'static str {
                match self {$(Self::$variant(_) => $name,)*}
            }

            /// Fills in the defaults, checks the settings and makes the law.
            pub(crate) fn build(&mut self, link: &Context) -> Result<(Law, Signalling), SettingError> {
                match self {$(Self::$variant(config) => {
                    Ok((config.build(link)?, signalling(&mut config.ecn, config.drop_above)))
                })*}
            }

            #[cfg(feature = "schema")]
            pub(crate) fn schemas(generator: &mut schemars::SchemaGenerator) -> Vec<schemars::Schema> {
                [$(crate::schema::algorithm::<super::$module::Config>(generator, &[$name $(, $alias)*])),*].concat()
            }

            fn read_settings<'de, D: Deserializer<'de>>(self, source: D) -> Result<Self, D::Error> {
                match self {$(Self::$variant(_) => Deserialize::deserialize(source).map(Self::$variant),)*}
            }
        }

        impl FromStr for AqmConfig {
            type Err = UnknownKind;

            fn from_str(name: &str) -> Result<Self, UnknownKind> {
                match name.trim().to_lowercase().replace('_', "-").as_str() {
                    $($name $(| $alias)* => Ok(Self::$variant(Default::default())),)*
                    _ => Err(UnknownKind(name.to_owned())),
                }
            }
        }
    };
}

algorithms! {
    TailDrop: taildrop = "taildrop" | "tail-drop" | "droptail",
    Red: red = "red",
    Pi: pi = "pi",
    Pid: pid = "pid",
    Vrc: vrc = "vrc",
    ERed: ered = "ered" | "e-red",
    Rem: rem = "rem",
    Avq: avq = "avq",
    StateFeedback: state_feedback = "state-feedback",
    Price: price = "price",
    Pie: pie = "pie",
    CoDel: codel = "codel",
    FqCoDel: fq_codel = "fq-codel",
    DualPi2: dualpi2 = "dualpi2",
    Auto: auto = "auto",
}

impl AqmConfig {
    /// Once built: the law for the fluid model, and the real queue that it holds.
    pub(crate) fn feedback(&self, link: &Context) -> Option<(Feedback, f64)> {
        match self {
            Self::Red(config) => config.feedback(link),
            Self::Pi(config) => config.feedback(link),
            Self::Pid(config) => config.feedback(link),
            Self::Vrc(config) => config.feedback(link),
            Self::ERed(config) => config.feedback(link),
            Self::Rem(config) => config.feedback(link),
            Self::StateFeedback(config) => config.feedback(link),
            Self::Price(config) => config.feedback(link),
            _ => None,
        }
    }

    pub(crate) fn has_period(&self) -> bool {
        match self {
            Self::Pi(config) => config.period.is_some() || config.a.is_some(),
            Self::Pid(config) => config.period.is_some(),
            Self::Vrc(config) => config.period.is_some(),
            Self::Rem(config) => config.period.is_some(),
            Self::Price(config) => config.period.is_some(),
            _ => false,
        }
    }
}

/// A name that is no algorithm's.
#[derive(Clone, Debug, thiserror::Error)]
#[error("unknown AQM `{}`; use one of {}", .0.escape_debug(), AqmConfig::KINDS.join(", "))]
pub struct UnknownKind(String);

fn signalling(ecn: &mut Option<bool>, drop_above: Option<Share>) -> Signalling {
    Signalling { ecn: *ecn.get_or_insert(true), drop_above: drop_above.map_or(1.0, Share::get) }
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

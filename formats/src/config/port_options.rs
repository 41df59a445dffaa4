//! How the router reaches one port.

use std::fmt;

use serde::de::{self, Unexpected, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// How the router reaches its ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Driver {
    /// AF_XDP.
    #[default]
    Xdp,
    /// Packet sockets: slower, but allowed in a user namespace. Segmentation offloads must be off.
    Packet,
}

impl fmt::Display for Driver {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

/// Whether a NIC reads and writes the router's memory directly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ZeroCopy {
    /// `auto`: wherever the driver can.
    #[default]
    Auto,
    /// `false`: the kernel copies each frame.
    Off,
    /// `true`: a port that cannot is refused.
    Required,
}

/// What one port has instead of the router's own settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct PortOptions {
    /// How the router reaches this port.
    pub driver: Option<Driver>,
    /// Whether this port's NIC reads and writes the router's memory directly.
    pub zero_copy: Option<ZeroCopy>,
}

impl Serialize for ZeroCopy {
    fn serialize<S: Serializer>(&self, sink: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Auto => sink.serialize_str("auto"),
            Self::Off => sink.serialize_bool(false),
            Self::Required => sink.serialize_bool(true),
        }
    }
}

impl<'de> Deserialize<'de> for ZeroCopy {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        source.deserialize_any(ZeroCopyVisitor)
    }
}

struct ZeroCopyVisitor;

impl Visitor<'_> for ZeroCopyVisitor {
    type Value = ZeroCopy;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("auto, true or false")
    }

    fn visit_bool<E>(self, is_required: bool) -> Result<ZeroCopy, E> {
        Ok(if is_required { ZeroCopy::Required } else { ZeroCopy::Off })
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<ZeroCopy, E> {
        let word = text.trim().to_lowercase();
        match crate::yaml::parse_bool(&word) {
            Some(is_required) => self.visit_bool(is_required),
            None if word == "auto" => Ok(ZeroCopy::Auto),
            None => Err(E::invalid_type(Unexpected::Str(text), &self)),
        }
    }
}

#[cfg(feature = "schema")]
impl schemars::JsonSchema for ZeroCopy {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "ZeroCopy".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({ "enum": ["auto", true, false] })
    }
}

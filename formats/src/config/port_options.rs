//! How the router reaches one port.

use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::yaml::auto_or_bool;

/// How the router reaches its ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Driver {
    /// AF_XDP.
    #[default]
    Xdp,
    /// Packet sockets: slower for single frames and faster for merged ones, and allowed in a user namespace.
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

/// What one port has instead of the router's own settings, or beside them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct PortOptions {
    /// How the router reaches this port.
    pub driver: Option<Driver>,
    /// Whether this port's NIC reads and writes the router's memory directly.
    pub zero_copy: Option<ZeroCopy>,
    /// Instead of an interface: the socket at which the router waits for a vhost-user front end, such as QEMU.
    pub vhost_user: Option<PathBuf>,
    /// A group that may use that socket, by name or number. By default only its owner may.
    pub socket_group: Option<String>,
    /// The largest MTU that a vhost-user port's guest will use; by default 1500.
    pub mtu: Option<u32>,
}

impl Serialize for ZeroCopy {
    fn serialize<S: Serializer>(&self, sink: S) -> Result<S::Ok, S::Error> {
        auto_or_bool::write((*self != Self::Auto).then_some(*self == Self::Required), sink)
    }
}

impl<'de> Deserialize<'de> for ZeroCopy {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        Ok(match auto_or_bool::read(source)? {
            None => Self::Auto,
            Some(false) => Self::Off,
            Some(true) => Self::Required,
        })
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

//! The configuration as it is written, where a port's options and its link's settings share one map.

use std::fmt;
use std::sync::OnceLock;

use narrows_aqm::LinkConfig;
use narrows_aqm::units::{Size, Span};
use serde::de::value::StringDeserializer;
use serde::de::{self, DeserializeSeed, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::named::{read_named, write_named};
use super::port_options::{Driver, PortOptions, ZeroCopy};
use super::settings::{Mode, Poll, Ports, RouterConfig, XdpMode};

/// A router's settings.
#[derive(Default, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename = "RouterConfig", default, deny_unknown_fields)]
struct ConfigFile {
    /// How frames find their way out.
    mode: Mode,
    /// What an idle worker does.
    poll: Poll,
    /// How the router reaches its ports.
    driver: Driver,
    /// Where the XDP program runs.
    xdp: XdpMode,
    /// Whether NICs read and write the router's memory directly.
    zero_copy: ZeroCopy,
    /// Whether workers run the NICs' drivers themselves, instead of waiting for interrupts.
    busy_poll: bool,
    /// Whether the memory for frames comes from the host's reserved huge pages.
    huge_pages: bool,
    /// The workers' cores; by default the last one allowed.
    cores: Option<Vec<u32>>,
    /// Memory for frames; by default sized from the rates and delays.
    memory: Option<Size>,
    /// Seeds the AQMs' random decisions; by default 1.
    seed: Option<u64>,
    /// Segments that fall due within this time may leave merged, where a port can do that; by default 50us.
    merge_within: Option<Span>,
    /// The interfaces, each with the link for traffic that leaves by it.
    #[serde(serialize_with = "write_named", deserialize_with = "read_named")]
    #[cfg_attr(feature = "schema", schemars(with = "std::collections::BTreeMap<String, Option<Port>>"))]
    ports: Vec<(String, Port)>,
}

impl From<ConfigFile> for RouterConfig {
    fn from(file: ConfigFile) -> Self {
        let ConfigFile {
            mode,
            poll,
            driver,
            xdp,
            zero_copy,
            busy_poll,
            huge_pages,
            cores,
            memory,
            seed,
            merge_within,
            ports,
        } = file;
        let with_options = ports.iter().filter(|(_, port)| port.options != PortOptions::default());
        let port_options = with_options.map(|(name, port)| (name.clone(), port.options.clone())).collect();
        let ports = Ports(ports.into_iter().map(|(name, port)| (name, port.link)).collect());
        Self {
            mode,
            poll,
            driver,
            xdp,
            zero_copy,
            busy_poll,
            huge_pages,
            cores,
            memory,
            seed,
            merge_within,
            ports,
            port_options,
        }
    }
}

impl From<RouterConfig> for ConfigFile {
    fn from(config: RouterConfig) -> Self {
        let port = |(name, link): &(String, LinkConfig)| {
            (name.clone(), Port { options: config.options_of(name), link: link.clone() })
        };
        let ports = config.ports.0.iter().map(port).collect();
        let RouterConfig {
            mode,
            poll,
            driver,
            xdp,
            zero_copy,
            busy_poll,
            huge_pages,
            cores,
            memory,
            seed,
            merge_within,
            ..
        } = config;
        Self {
            mode,
            poll,
            driver,
            xdp,
            zero_copy,
            busy_poll,
            huge_pages,
            cores,
            memory,
            seed,
            merge_within,
            ports,
        }
    }
}

impl Serialize for RouterConfig {
    fn serialize<S: Serializer>(&self, sink: S) -> Result<S::Ok, S::Error> {
        ConfigFile::from(self.clone()).serialize(sink)
    }
}

impl<'de> Deserialize<'de> for RouterConfig {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        ConfigFile::deserialize(source).map(Self::from)
    }
}

#[cfg(feature = "schema")]
impl schemars::JsonSchema for RouterConfig {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        ConfigFile::schema_name()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        ConfigFile::json_schema(generator)
    }
}

/// How a port is reached, and the link for traffic that leaves by it.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(deny_unknown_fields))]
struct Port {
    #[serde(flatten)]
    options: PortOptions,
    #[serde(flatten)]
    link: LinkConfig,
}

const OPTION_KEYS: [&str; 5] = ["driver", "zero_copy", "vhost_user", "socket_group", "mtu"];

// Serde's own `flatten` would lose each error's line, and let unknown keys through.
impl<'de> Deserialize<'de> for Port {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        source.deserialize_map(PortVisitor)
    }
}

struct PortVisitor;

impl<'de> Visitor<'de> for PortVisitor {
    type Value = Port;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a port's settings")
    }

    fn visit_map<M: MapAccess<'de>>(self, map: M) -> Result<Port, M::Error> {
        let mut entries = LinkEntries { map, options: PortOptions::default(), known_keys: &[] };
        let link = LinkConfig::deserialize(&mut entries)?;
        Ok(Port { options: entries.options, link })
    }
}

/// A port's map, less the options, which are kept as they go by.
struct LinkEntries<M> {
    map: M,
    options: PortOptions,
    known_keys: &'static [&'static str],
}

impl<'de, M: MapAccess<'de>> Deserializer<'de> for &mut LinkEntries<M> {
    type Error = M::Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, M::Error> {
        visitor.visit_map(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        link_keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, M::Error> {
        static KNOWN_KEYS: OnceLock<Vec<&str>> = OnceLock::new();
        self.known_keys = KNOWN_KEYS.get_or_init(|| [link_keys, &OPTION_KEYS].concat());
        visitor.visit_map(self)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

impl<'de, M: MapAccess<'de>> MapAccess<'de> for LinkEntries<M> {
    type Error = M::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, M::Error> {
        while let Some(key) = self.map.next_key_seed(KeyAmong(self.known_keys))? {
            match key.as_str() {
                "driver" => self.options.driver = self.map.next_value()?,
                "zero_copy" => self.options.zero_copy = self.map.next_value()?,
                "vhost_user" => self.options.vhost_user = self.map.next_value()?,
                "socket_group" => self.options.socket_group = self.map.next_value()?,
                "mtu" => self.options.mtu = self.map.next_value()?,
                _ => return seed.deserialize(StringDeserializer::new(key)).map(Some),
            }
        }
        Ok(None)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, M::Error> {
        self.map.next_value_seed(seed)
    }
}

/// Refuses an unknown key while the reader still knows its line.
struct KeyAmong(&'static [&'static str]);

impl<'de> DeserializeSeed<'de> for KeyAmong {
    type Value = String;

    fn deserialize<D: Deserializer<'de>>(self, source: D) -> Result<String, D::Error> {
        let key = String::deserialize(source)?;
        if self.0.contains(&key.as_str()) { Ok(key) } else { Err(de::Error::unknown_field(&key, self.0)) }
    }
}

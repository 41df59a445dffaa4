//! The router's configuration file.

use std::fmt;
use std::path::Path;

use narrows_aqm::units::Size;
use narrows_aqm::{LinkConfig, SettingError};
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::budget::Budget;
use crate::yaml::{Document, FileError};

/// How frames find their way out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mode {
    /// What enters by one of two ports leaves by the other.
    #[default]
    Bridge,
}

/// What a worker does when it has nothing to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Poll {
    /// Keeps polling: the best timing, for a whole core.
    #[default]
    Spin,
    /// Sleeps until a frame arrives or one is due.
    Sleep,
}

/// How the router reaches its ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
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

/// Where the XDP program runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum XdpMode {
    /// Generic on a veth where that is safe; otherwise native where the driver has it.
    #[default]
    Auto,
    /// In the driver.
    Native,
    /// In the kernel's stack. Frames must reach it unmerged, so segmentation offloads must be off.
    Generic,
}

impl fmt::Display for XdpMode {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

/// Interfaces in the order written, each with the link for traffic that leaves by it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ports(pub Vec<(String, LinkConfig)>);

/// A router's settings.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RouterConfig {
    /// How frames find their way out.
    pub mode: Mode,
    /// What an idle worker does.
    pub poll: Poll,
    /// How the router reaches its ports.
    pub driver: Driver,
    /// Where the XDP program runs.
    pub xdp: XdpMode,
    /// The workers' cores; by default the last one allowed.
    pub cores: Option<Vec<u32>>,
    /// Memory for frames; by default sized from the rates and delays.
    pub memory: Option<Size>,
    /// Seeds the AQMs' random decisions; by default 1.
    pub seed: Option<u64>,
    /// The interfaces.
    pub ports: Ports,
}

impl RouterConfig {
    /// A bridge between two interfaces, with default settings.
    pub fn bridge(ports: [(&str, LinkConfig); 2]) -> Self {
        Self { ports: Ports(ports.map(|(name, link)| (name.to_owned(), link)).into()), ..Self::default() }
    }

    /// Reads and checks a file.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::from_document(&Document::read(path)?)
    }

    /// Converts and checks a document.
    pub fn from_document(document: &Document) -> Result<Self, FileError> {
        let mut config: Self = document.deserialize()?;
        for (name, link) in &mut config.ports.0 {
            document.load_trace(link, &["ports", name])?;
        }
        config.effective().map_err(|error| document.locate(&error))?;
        Ok(config)
    }

    /// Checks the settings, and fills in every default that does not depend on the host.
    pub fn effective(&self) -> Result<Self, SettingError> {
        let count = self.ports.0.len();
        let rule = format!("a bridge needs exactly two ports, not {count}; an empty one forwards at once");
        SettingError::unless(count == 2, "ports", rule)?;
        if let Some(cores) = &self.cores {
            let is_usable =
                matches!(cores[..], [_]) || matches!(cores[..], [first, second] if first != second);
            SettingError::unless(is_usable, "cores", "give one core, or a different one for each direction")?;
        }
        let mut effective = self.clone();
        effective.seed.get_or_insert(1);
        for (name, link) in &mut effective.ports.0 {
            check_interface_name(name).map_err(|error| error.under("ports"))?;
            *link = link.effective().map_err(|error| error.under(name).under("ports"))?;
        }
        Budget::new(&effective, Budget::SMALL_CHUNK_BYTES)?;
        Ok(effective)
    }

    /// The memory that frames will take at a standard MTU.
    pub fn frame_memory(&self) -> Result<Size, SettingError> {
        Ok(Budget::new(&self.effective()?, Budget::SMALL_CHUNK_BYTES)?.memory())
    }
}

/// The kernel's own rules, from `dev_valid_name`.
fn check_interface_name(name: &str) -> Result<(), SettingError> {
    let is_forbidden = |c: char| c.is_whitespace() || c.is_control() || matches!(c, '/' | ':');
    let is_valid = (1..libc::IFNAMSIZ).contains(&name.len()) && !name.contains(is_forbidden);
    SettingError::unless(
        is_valid,
        name,
        "is not an interface name: 1 to 15 bytes, without spaces, `/` or `:`",
    )
}

impl Serialize for Ports {
    fn serialize<S: Serializer>(&self, sink: S) -> Result<S::Ok, S::Error> {
        sink.collect_map(self.0.iter().map(|(name, link)| (name, link)))
    }
}

impl<'de> Deserialize<'de> for Ports {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        source.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Ports {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("interface names, each with its settings")
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(port) = map.next_entry()? {
            self.0.push(port);
        }
        Ok(self)
    }
}

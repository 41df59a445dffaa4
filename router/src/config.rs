//! The router's configuration file.

use std::fmt;
use std::path::Path;

use narrows_aqm::units::Size;
use narrows_aqm::{LinkConfig, SettingError};
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::budget::Budget;
use crate::xdp::MOST_PORTS;
use crate::yaml::{self, Document, FileError};

/// How frames find their way out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mode {
    /// What enters by one of two ports leaves by the other.
    #[default]
    Bridge,
    /// IP packets leave by the port that the kernel's routes name.
    Route,
}

const MOST_WORKERS: usize = 256;

/// What a worker does when it has nothing to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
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

/// Where the XDP program runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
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
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Ports(
    #[cfg_attr(
        feature = "schema",
        schemars(with = "std::collections::BTreeMap<String, Option<LinkConfig>>")
    )]
    pub Vec<(String, LinkConfig)>,
);

/// A router's settings.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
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
    /// Whether workers run the NICs' drivers themselves, instead of waiting for interrupts.
    pub busy_poll: bool,
    /// Whether the memory for frames comes from the host's reserved huge pages.
    pub huge_pages: bool,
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
        self.check_layout()?;
        let mut effective = self.clone();
        effective.seed.get_or_insert(1);
        for (name, link) in &mut effective.ports.0 {
            check_interface_name(name).map_err(|error| error.under("ports"))?;
            *link = link.effective().map_err(|error| error.under(name).under("ports"))?;
        }
        Budget::standard(&effective)?;
        Ok(effective)
    }

    /// The memory that frames will take at a standard MTU.
    pub fn frame_memory(&self) -> Result<Size, SettingError> {
        Ok(Budget::standard(&self.effective()?)?.memory())
    }

    fn check_layout(&self) -> Result<(), SettingError> {
        let (count, has_xdp) = (self.ports.0.len(), self.driver == Driver::Xdp);
        if self.mode == Mode::Bridge {
            let hint =
                if count > 2 { "for more, set `mode: route`" } else { "an empty one forwards at once" };
            SettingError::unless(
                count == 2,
                "ports",
                format!("a bridge needs exactly two ports, not {count}; {hint}"),
            )?;
        } else {
            let rule = format!("routing needs from 2 to {MOST_PORTS} ports, not {count}");
            SettingError::unless((2..=MOST_PORTS).contains(&count), "ports", rule)?;
            SettingError::unless(has_xdp, "driver", "must be `xdp` for `mode: route`")?;
        }
        let can_busy_poll = has_xdp && self.poll == Poll::Spin;
        SettingError::unless(
            !self.busy_poll || can_busy_poll,
            "busy_poll",
            "needs `poll: spin` and `driver: xdp`",
        )?;
        let workers = self.cores.as_ref().map_or(1, Vec::len);
        let rule = format!("give from 1 to {MOST_WORKERS} cores, one for each worker");
        SettingError::unless((1..=MOST_WORKERS).contains(&workers), "cores", rule)
    }

    /// Gives each port a stream of its own, shared with no other seed.
    pub(crate) fn link_seed(&self, port: usize) -> u64 {
        self.seed.unwrap_or_default().wrapping_mul(self.ports.0.len() as u64).wrapping_add(port as u64)
    }

    /// `new`, with its ports in this order, if it differs only in what a running router can change.
    pub(crate) fn changed_to(&self, mut new: Self) -> Result<Self, SettingError> {
        const RULE: &str = "cannot change while the router runs; restart it";
        let place = |name: &String| self.ports.0.iter().position(|(known, _)| known == name);
        new.ports.0.sort_by_key(|(name, _)| place(name));
        let [old_names, new_names] = [self, &new].map(|config| config.ports.0.iter().map(|(name, _)| name));
        SettingError::unless(old_names.eq(new_names), "ports", format!("the interfaces {RULE}"))?;
        let [before, after] =
            [self, &new].map(|config| yaml::to_json(&Self { ports: Ports::default(), ..config.clone() }));
        let keys = [&before, &after]
            .into_iter()
            .filter_map(|settings| settings.as_object())
            .flat_map(|map| map.keys());
        keys.into_iter()
            .try_for_each(|key| SettingError::unless(before.get(key) == after.get(key), key, RULE))?;
        Ok(new)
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
        f.write_str("names, each with its settings")
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(port) = map.next_entry()? {
            self.0.push(port);
        }
        Ok(self)
    }
}

//! The router's configuration file.

mod file;
mod port_options;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;
use std::path::Path;

use narrows_aqm::units::Size;
use narrows_aqm::{LinkConfig, SettingError};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::budget::Budget;
use crate::xdp::MOST_PORTS;
use crate::yaml::{self, Document, FileError};
pub use port_options::{PortOptions, ZeroCopy};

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
#[serde(from = "file::ConfigFile", into = "file::ConfigFile")]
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
    /// Whether NICs read and write the router's memory directly.
    pub zero_copy: ZeroCopy,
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
    /// By name, the ports that have a `driver` or `zero_copy` of their own. A file gives these under `ports`.
    pub port_options: BTreeMap<String, PortOptions>,
}

#[cfg(feature = "schema")]
impl schemars::JsonSchema for RouterConfig {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        file::ConfigFile::schema_name()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        file::ConfigFile::json_schema(generator)
    }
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
        self.check_port_options()?;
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

    /// That with the kernel's share, at one queue a port: from where ports copy to where they are zero-copy,
    /// as far as the settings allow either.
    pub fn host_memory(&self) -> Result<RangeInclusive<Size>, SettingError> {
        let config = self.effective()?;
        let least = Budget::standard(&config)?.host_memory();
        Ok(least..=Budget::standard_zero_copy(&config).map_or(least, |budget| budget.host_memory()))
    }

    fn options_of(&self, port: &str) -> PortOptions {
        self.port_options.get(port).copied().unwrap_or_default()
    }

    pub(crate) fn driver_of(&self, port: &str) -> Driver {
        self.options_of(port).driver.unwrap_or(self.driver)
    }

    pub(crate) fn zero_copy_of(&self, port: &str) -> ZeroCopy {
        self.options_of(port).zero_copy.unwrap_or(self.zero_copy)
    }

    fn check_port_options(&self) -> Result<(), SettingError> {
        for name in self.port_options.keys() {
            let is_port = self.ports.0.iter().any(|(port, _)| port == name);
            SettingError::unless(is_port, name, "is not a port")
                .map_err(|error| error.under("port_options"))?;
        }
        for (name, _) in &self.ports.0 {
            let (own, has_xdp) = (self.options_of(name), self.driver_of(name) == Driver::Xdp);
            // The error goes to the key that was written.
            let broken = |key, is_own: bool, rule: String| {
                let error = SettingError::new(key, rule);
                Err(if is_own { error.under(name).under("ports") } else { error })
            };
            if self.mode == Mode::Route && !has_xdp {
                return broken("driver", own.driver.is_some(), "must be `xdp` for `mode: route`".to_owned());
            }
            if self.zero_copy_of(name) == ZeroCopy::Required && (!has_xdp || self.xdp == XdpMode::Generic) {
                let other = if has_xdp { "xdp: generic" } else { "driver: packet" };
                let rule = format!(
                    "cannot be true for `{}`, which copies because of `{other}`",
                    name.escape_debug()
                );
                return broken("zero_copy", own.zero_copy.is_some(), rule);
            }
        }
        Ok(())
    }

    fn check_layout(&self) -> Result<(), SettingError> {
        let count = self.ports.0.len();
        let has_xdp = self.ports.0.iter().any(|(name, _)| self.driver_of(name) == Driver::Xdp);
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
        for (name, _) in &self.ports.0 {
            // A change to the router's own setting is named below.
            let (old_own, new_own) = (self.options_of(name), new.options_of(name));
            let keeps_driver =
                old_own.driver == new_own.driver || self.driver_of(name) == new.driver_of(name);
            let keeps_zero_copy =
                old_own.zero_copy == new_own.zero_copy || self.zero_copy_of(name) == new.zero_copy_of(name);
            SettingError::unless(keeps_driver, "driver", RULE)
                .and(SettingError::unless(keeps_zero_copy, "zero_copy", RULE))
                .map_err(|error| error.under(name).under("ports"))?;
        }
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
        file::write_named(&self.0, sink)
    }
}

impl<'de> Deserialize<'de> for Ports {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        file::read_named(source).map(Self)
    }
}

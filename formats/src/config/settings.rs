//! A router's settings.

use std::collections::BTreeMap;
use std::fmt;

use narrows_aqm::LinkConfig;
use narrows_aqm::units::{Size, Span};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::named::{read_named, write_named};
use super::port_options::{Driver, PortOptions, ZeroCopy};
use crate::budget::STANDARD_MTU;

const DEFAULT_MERGE_WINDOW_S: f64 = 50e-6;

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
#[derive(Clone, Debug, Default, PartialEq)]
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
    /// Segments that fall due within this time may leave merged, where a port can do that; by default 50us.
    pub merge_within: Option<Span>,
    /// The interfaces.
    pub ports: Ports,
    /// By name, the ports that have options of their own. A file gives these under `ports`.
    pub port_options: BTreeMap<String, PortOptions>,
}

impl RouterConfig {
    /// A bridge between two interfaces, with default settings.
    pub fn bridge(ports: [(&str, LinkConfig); 2]) -> Self {
        Self { ports: Ports(ports.map(|(name, link)| (name.to_owned(), link)).into()), ..Self::default() }
    }

    #[doc(hidden)]
    pub fn options_of(&self, port: &str) -> PortOptions {
        self.port_options.get(port).cloned().unwrap_or_default()
    }

    /// `None` for a vhost-user port, which has no interface.
    #[doc(hidden)]
    pub fn driver_of(&self, port: &str) -> Option<Driver> {
        let own = self.options_of(port);
        own.vhost_user.is_none().then_some(own.driver.unwrap_or(self.driver))
    }

    /// For a port that has no interface to ask.
    #[doc(hidden)]
    pub fn mtu_of(&self, port: &str) -> u32 {
        self.options_of(port).mtu.unwrap_or(STANDARD_MTU)
    }

    #[doc(hidden)]
    pub fn merge_window(&self) -> Span {
        self.merge_within.unwrap_or(Span::from_seconds(DEFAULT_MERGE_WINDOW_S))
    }

    #[doc(hidden)]
    pub fn zero_copy_of(&self, port: &str) -> ZeroCopy {
        self.options_of(port).zero_copy.unwrap_or(self.zero_copy)
    }

    /// Gives each port a stream of its own, shared with no other seed.
    #[doc(hidden)]
    pub fn link_seed(&self, port: usize) -> u64 {
        self.seed.unwrap_or_default().wrapping_mul(self.ports.0.len() as u64).wrapping_add(port as u64)
    }
}

impl Serialize for Ports {
    fn serialize<S: Serializer>(&self, sink: S) -> Result<S::Ok, S::Error> {
        write_named(&self.0, sink)
    }
}

impl<'de> Deserialize<'de> for Ports {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        read_named(source).map(Self)
    }
}

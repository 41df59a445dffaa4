//! What a caller asks of a router, what it obtained, and how it ended.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::mpsc::SyncSender;

use narrows_aqm::units::Size;

use crate::telemetry::recording::FlowCounter;
use crate::{Cores, RouterError, Sample, Skipped, Summary, XdpMode};

/// What a caller wants from a run, beyond its configuration.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Receives each port's sample every period. The router never waits for it.
    pub samples: Option<SyncSender<Sample>>,
    /// Whether to keep a record of each packet, for [`Router::take_packet_log`].
    pub packet_log: bool,
    /// How much to keep of each frame that leaves, for [`Router::take_capture`].
    pub capture_bytes: Option<u32>,
    /// Whether the router's own threads give up the capabilities that they no longer need.
    pub drop_privileges: bool,
    /// For the lab: by a port's name, where its link counts each flow.
    #[doc(hidden)]
    pub flow_counters: BTreeMap<String, FlowCounter>,
    /// For the lab: the MTU of hosts that the ports do not show.
    #[doc(hidden)]
    pub hosts_mtu: Option<u32>,
}

/// What one port turned out to support.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PortSetup {
    /// The interface, or the name of a vhost-user port.
    pub name: String,
    /// Native or generic; `None` on other ports.
    pub xdp: Option<XdpMode>,
    /// Whether the device reads and writes the router's memory directly.
    pub zero_copy: bool,
    /// The receive queues that have a socket.
    pub queues: u32,
    /// Where a vhost-user port listens.
    pub vhost_user: Option<PathBuf>,
}

impl fmt::Display for PortSetup {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if let Some(socket) = &self.vhost_user {
            return write!(f, "{}: vhost-user, listening at {}", self.name, socket.display());
        }
        let copying = if self.zero_copy { "zero-copy" } else { "copy mode" };
        match self.xdp {
            Some(mode) if self.queues > 1 => {
                write!(f, "{}: {mode} XDP, {copying}, {} queues", self.name, self.queues)
            }
            Some(mode) => write!(f, "{}: {mode} XDP, {copying}", self.name),
            None => write!(f, "{}: packet socket", self.name),
        }
    }
}

/// What a started router obtained.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Setup {
    /// The ports, in the configuration's order.
    pub ports: Vec<PortSetup>,
    /// The workers' cores.
    pub cores: Cores,
    /// The memory locked for frames.
    pub memory: Size,
    /// What the kernel takes beside that, for the ports' sockets.
    pub kernel_memory: Size,
    /// What may surprise the user, each with its cure.
    pub warnings: Vec<String>,
}

/// How a run ended.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Stopped {
    /// The statistics, up to the failure if there was one.
    pub summary: Summary,
    /// Samples that were merged into later ones because their reader fell behind.
    pub skipped_samples: u64,
    /// Records left out of the packet log and the capture, likewise.
    pub skipped: Skipped,
    /// Why the router stopped by itself, if it did.
    pub failure: Option<RouterError>,
}

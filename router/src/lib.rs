//! A bridge or IP router on AF_XDP, with a [`narrows_aqm::Link`] in front of each port.
//!
//! ```no_run
//! use narrows_router::{Options, Router, RouterConfig};
//!
//! let config = RouterConfig::load("configs/vrc.yaml".as_ref())?;
//! let router = Router::start(&config, Options::default())?;
//! std::thread::sleep(std::time::Duration::from_secs(10));
//! println!("{:?}", router.stop().summary);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod budget;
mod config;
mod control;
mod cores;
pub mod doctor;
mod error;
mod forwarding;
mod frames;
mod host_memory;
mod interface;
mod keeper;
mod layout;
mod link_meter;
pub mod memory;
pub mod netlink;
mod nic;
pub mod packet;
mod packet_socket;
mod percentiles;
mod port;
mod privileges;
mod recording;
mod router;
mod samples;
mod shared;
mod statistics;
mod status;
#[allow(unsafe_code)]
mod syscalls;
mod worker;
mod xdp;
pub mod yaml;

pub use config::{Driver, Mode, Poll, PortOptions, Ports, RouterConfig, XdpMode, ZeroCopy};
pub use cores::Cores;
pub use error::RouterError;
pub use link_meter::LinkMeter;
pub use privileges::drop_privileges;
pub use recording::{Capture, PacketLog, Skipped};
pub use router::{Options, PortSetup, Remote, Router, Setup, Stopped};
pub use samples::{Sample, SampleWriter, spreadsheet_text};
pub use statistics::{Bypassed, QueueStatistics, Queues, Statistics, Summary};
pub use status::{LinkState, PortStatus, Status, Totals};

//! A transparent two-port bridge on AF_XDP, with a [`narrows_aqm::Link`] in each direction.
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
mod error;
mod forwarding;
mod heap_frame;
mod host_memory;
mod interface;
mod lane;
pub mod memory;
pub mod netlink;
pub mod packet;
mod packet_socket;
mod percentiles;
mod port;
mod router;
mod samples;
mod statistics;
#[allow(unsafe_code)]
mod syscalls;
mod worker;
mod xdp;
pub mod yaml;

pub use config::{Driver, Mode, Poll, Ports, RouterConfig, XdpMode};
pub use cores::Cores;
pub use error::RouterError;
pub use router::{Options, PortSetup, Router, Setup, Stopped};
pub use samples::{Sample, SampleWriter, spreadsheet_text};
pub use statistics::{Statistics, Summary};

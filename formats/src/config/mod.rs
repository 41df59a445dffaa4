//! A router's configuration.

mod checks;
mod file;
mod named;
mod port_options;
mod settings;

pub use port_options::{Driver, PortOptions, ZeroCopy};
pub use settings::{Mode, Poll, Ports, RouterConfig, XdpMode};

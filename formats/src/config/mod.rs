//! A router's configuration.

mod checks;
mod file;
mod named;
mod port_options;
mod settings;
mod vhost_user;

pub use port_options::{Driver, PortOptions, ZeroCopy};
pub use settings::{Mode, Poll, Ports, RouterConfig, XdpMode};

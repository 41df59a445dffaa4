//! The kernel's side: one folder for each kind of port, and what they share.

pub(crate) mod driver;
pub(crate) mod interface;
pub mod netlink;
pub(crate) mod nic;
mod packet_socket;
#[allow(unsafe_code)]
pub(crate) mod syscalls;
pub(crate) mod xdp;

use crate::{Driver, RouterConfig, RouterError};
use driver::Opened;

/// The list of the kinds of port. `largest_mtu` is over all the router's ports.
pub(crate) fn open(name: &str, config: &RouterConfig, largest_mtu: u32) -> Result<Opened, RouterError> {
    match config.driver_of(name) {
        Driver::Xdp => xdp::open(name, config, largest_mtu),
        Driver::Packet => Ok(packet_socket::open()),
        other => {
            Err(narrows_aqm::SettingError::new("driver", format!("this router has no `{other}`")).into())
        }
    }
}

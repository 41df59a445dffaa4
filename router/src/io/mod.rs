//! The kernel's side: one folder for each kind of port, and what they share.

pub(crate) mod driver;
pub(crate) mod interface;
pub(crate) mod listener;
pub mod netlink;
pub(crate) mod nic;
mod packet_socket;
#[allow(unsafe_code)]
pub(crate) mod syscalls;
pub(crate) mod vhost_user;
pub(crate) mod xdp;

use narrows_aqm::SettingError;

use crate::datapath::offloads::Merging;
use crate::{Driver, RouterConfig, RouterError};
use driver::Opened;

/// The list of the kinds of port that have an interface. `largest_mtu` is over all the router's ports.
pub(crate) fn open(name: &str, config: &RouterConfig, largest_mtu: u32) -> Result<Opened, RouterError> {
    match config.driver_of(name) {
        Some(Driver::Xdp) => xdp::open(name, config, largest_mtu),
        Some(Driver::Packet) => Ok(packet_socket::open(Merging::of(name, config))),
        _ => Err(SettingError::new("driver", format!("this router has none for `{name}`")).into()),
    }
}

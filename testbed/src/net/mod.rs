//! Private networks: namespaces, veths, and ways to look at their traffic.

mod dumbbell;
mod links;
#[allow(unsafe_code)]
mod namespace;
#[allow(unsafe_code)]
mod options;
mod privileges;
mod raw_socket;
mod routes;

pub use dumbbell::Dumbbell;
pub use links::Links;
pub use namespace::{Namespace, Process};
pub(crate) use options::MaxPacingRate;
pub(crate) use privileges::{Caller, gain_network_rights};
pub use raw_socket::RawSocket;
pub(crate) use raw_socket::receive_stamped;
pub(crate) use routes::TcpSettings;

/// The type of service that makes a packet ECN-capable (RFC 3168).
pub(crate) const ECT_0: i32 = 0b10;

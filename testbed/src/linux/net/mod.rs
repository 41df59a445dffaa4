//! Private networks: namespaces, veths, and ways to look at their traffic.

mod dumbbell;
mod links;
mod namespace;
#[allow(unsafe_code)]
mod options;
mod privileges;
#[allow(unsafe_code)]
mod process;
mod pump;
mod raw_socket;
mod routes;
mod session;
#[allow(unsafe_code)]
mod tcp_info;
mod tenancy;

use narrows_aqm::Ecn;

pub use dumbbell::Dumbbell;
pub(crate) use dumbbell::core_mask;
pub use links::Links;
pub(crate) use links::PLAIN_MAC;
pub use namespace::Namespace;
pub(crate) use options::{MaxPacingRate, unacknowledged_bytes};
pub(crate) use privileges::{Privileges, enter_user_namespace};
pub use process::Process;
pub(crate) use process::{command_as, lead_session, replace_file};
pub(crate) use pump::{LOOK_INTERVAL, pump};
pub use raw_socket::RawSocket;
pub(crate) use raw_socket::receive_stamped;
pub(crate) use routes::TcpSettings;
pub(crate) use session::Session;
pub(crate) use tcp_info::TcpInfo;

/// The type of service with this ECN field (RFC 3168).
pub(crate) fn type_of_service(ecn: Ecn) -> i32 {
    match ecn {
        Ecn::NotCapable => 0,
        Ecn::Ect1 => 0b01,
        Ecn::Ect0 => 0b10,
        Ecn::Marked => 0b11,
    }
}

//! Private networks: namespaces, veths, and ways to look at their traffic.

mod dumbbell;
mod links;
#[allow(unsafe_code)]
mod namespace;
mod raw_socket;

pub use dumbbell::Dumbbell;
pub use links::Links;
pub use namespace::{Namespace, Process};
pub use raw_socket::RawSocket;

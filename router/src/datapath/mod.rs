//! All that a packet touches.

pub(crate) mod frames;
pub(crate) mod offloads;
pub mod packet;
pub(crate) mod port;
pub(crate) mod shared;
pub(crate) mod worker;

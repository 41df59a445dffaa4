//! AF_XDP ports. Everything here is held by a descriptor, so the kernel undoes it on any exit.

mod bind;
mod driver;
mod hot_frames;
#[allow(unsafe_code)]
mod memory;
#[allow(unsafe_code)]
mod program;
#[allow(unsafe_code)]
mod queues;
#[allow(unsafe_code)]
mod ring;
mod socket;

pub(super) use driver::open;
pub(crate) use memory::{MemoryPort, Wire};

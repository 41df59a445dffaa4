//! AF_XDP ports. Everything here is held by a descriptor, so the kernel undoes it on any exit.

mod bind;
#[allow(unsafe_code)]
mod memory;
#[allow(unsafe_code)]
mod program;
#[allow(unsafe_code)]
mod queues;
#[allow(unsafe_code)]
mod ring;
mod socket;

pub(crate) use bind::{BindError, Binding, bind};
pub(crate) use memory::{MemoryPort, Wire};
pub(crate) use program::{Counters, MOST_PORTS, MOST_QUEUES, Program};
pub(crate) use socket::kernel_bytes;

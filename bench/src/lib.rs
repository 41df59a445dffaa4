//! What the wire benchmarks share with the tests on real interfaces.

mod frames;
mod router_process;
mod virtio_guest;

pub use frames::udp_frame;
pub use router_process::{Ended, RouterProcess};
pub use virtio_guest::{Delivery, Descriptor, GuestSettings, Layout, VirtioGuest};

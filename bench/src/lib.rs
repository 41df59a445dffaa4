//! What the benchmarks share with the tests.

pub mod browser;
mod frames;
pub mod history;
pub mod prediction;
pub mod radio_links;
mod router_process;
pub mod running;
mod virtio_guest;

pub use frames::udp_frame;
pub use router_process::{Ended, RouterProcess};
pub use virtio_guest::{Delivery, Descriptor, GuestSettings, Layout, VirtioGuest};

//! The memory and the workers that a router's settings come to. `narrows check` needs these without a router.

mod device;
mod frames;
mod geometry;
mod kernel_share;
mod layout;
mod limits;

pub use device::Device;
pub use frames::Budget;
pub use geometry::Geometry;
pub use layout::Layout;
pub use limits::*;

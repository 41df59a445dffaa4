//! The memory and the workers that a router's settings come to. `narrows check` needs these without a router.

mod frames;
mod geometry;
mod kernel_share;
mod layout;
mod limits;

pub use frames::{Budget, Device};
pub use geometry::Geometry;
pub use layout::Layout;
pub use limits::*;

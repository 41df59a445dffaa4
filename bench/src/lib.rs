//! What the wire benchmarks share with the tests on real interfaces.

mod frames;
mod router_process;

pub use frames::udp_frame;
pub use router_process::{Ended, RouterProcess};

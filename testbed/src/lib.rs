//! Scenario in, results and a report out.
//!
//! [`scenario`], [`results`], [`sweep`] and [`report`] know nothing of how a run is made. [`sim`] is the engine that
//! makes one with modelled TCP, in virtual time, on any system. `lab` makes one with real TCP, in network namespaces
//! that vanish with the process; it needs Linux, and the default feature `linux`.

mod caller;
#[cfg(all(feature = "linux", target_os = "linux"))]
mod linux;
pub mod report;
pub mod results;
pub mod scenario;
pub mod sim;
pub mod sweep;
mod topology;

#[cfg(all(feature = "linux", target_os = "linux"))]
pub use linux::{lab, shell};
// These serve narrows's own crates. They were released, so they stay.
#[cfg(all(feature = "linux", target_os = "linux"))]
#[doc(hidden)]
pub use linux::{measure, measure as bench, net};
#[doc(hidden)]
pub use topology::check_for_lab;

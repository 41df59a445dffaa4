//! One module for each command: its arguments, and its printing.

pub mod check;
pub mod design;
pub mod generate;
#[cfg_attr(not(all(feature = "linux", target_os = "linux")), path = "needs_linux.rs")]
pub mod linux;
pub mod report;
mod scenario;
pub mod sim;
mod sweep;

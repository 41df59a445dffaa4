//! Scenario in, results and a report out.
//!
//! [`scenario`], [`results`], [`sweep`] and [`report`] know nothing of how a run is made. [`lab`] is
//! the engine that makes one with real TCP, in network namespaces that vanish with the process;
//! [`sim`] makes one with modelled TCP, in virtual time.

pub mod bench;
pub mod lab;
pub mod net;
pub mod report;
pub mod results;
pub mod scenario;
pub mod shell;
pub mod sim;
pub mod sweep;

//! Experiments on the router with real TCP, in network namespaces that vanish with the process.

pub mod lab;
pub mod net;

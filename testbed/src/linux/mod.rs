//! All that needs Linux: real hosts, in network namespaces, round the real router.

pub mod lab;
pub mod measure;
pub mod net;
pub mod shell;
mod threads;

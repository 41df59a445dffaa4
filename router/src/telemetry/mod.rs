//! How a running router is watched and changed from outside.

pub mod control;
mod metrics;
pub(crate) mod recording;
pub mod scrape;
mod serving;
pub(crate) mod status;

//! Starting and stopping, and the threads that handle no packets.

mod control;
mod keeper;
pub mod pipeline;
mod ports;
pub(crate) mod router;
pub(crate) mod setup;
mod startup;

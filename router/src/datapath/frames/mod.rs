//! The memory for frames, which every port shares.

#[allow(unsafe_code)]
mod arena;
mod as_packet;
#[allow(unsafe_code)]
mod loans;
mod metadata;
mod pool;
#[allow(unsafe_code)]
mod unreturned;

pub(crate) use arena::{Arena, Frame, Region};
pub(crate) use loans::Loans;
pub(crate) use metadata::Metadata;
pub(crate) use pool::{Depot, Pool};
pub(crate) use unreturned::{NIC_RELEASE_PATIENCE, QueueId, RELEASE_PATIENCE, Unreturned};

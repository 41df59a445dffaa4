//! The memory for frames, which every port shares.

#[allow(unsafe_code)]
mod arena;
mod notes;
mod pool;
#[allow(unsafe_code)]
mod unreturned;

pub(crate) use arena::{Arena, Frame, Geometry, Loans, Region};
pub(crate) use notes::Notes;
pub(crate) use pool::{Depot, Pool};
pub(crate) use unreturned::{NIC_RELEASE_PATIENCE, QueueId, RELEASE_PATIENCE, Unreturned};

//! The memory for frames, which every port shares.

#[allow(unsafe_code)]
mod arena;
mod notes;
mod pool;

pub(crate) use arena::{Arena, Frame, Geometry, Loans, Region};
pub(crate) use notes::Notes;
pub(crate) use pool::{Depot, Pool};

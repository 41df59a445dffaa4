//! The memory for frames, which every port shares.

#[allow(unsafe_code)]
mod arena;
mod pool;

pub(crate) use arena::{Arena, Frame, Geometry, Loans, Notes, Region};
pub(crate) use pool::{Depot, Pool};

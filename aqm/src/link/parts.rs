//! What a link is made from, beside its law.

use super::capacity::Capacity;
use super::scale::Scale;
use crate::queue::{Limit, Signalling};

/// Checked settings, in the form that a link's stages take.
pub(crate) struct Parts {
    pub capacity: Capacity,
    pub scale: Scale,
    pub limit: Limit,
    pub signalling: Signalling,
    /// With the guard on: the share of the link that the law means to fill.
    pub guard_aim: Option<f64>,
}

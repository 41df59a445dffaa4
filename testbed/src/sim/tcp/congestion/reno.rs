//! Reno: RFC 5681.

use super::control::CongestionControl;

#[derive(Clone, Copy, Default)]
pub(crate) struct Reno;

impl CongestionControl for Reno {}

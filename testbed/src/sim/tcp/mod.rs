//! TCP, counted in segments: NewReno's loss recovery under any of several congestion controls.

mod congestion;
mod receiver;
mod sender;
mod timeout;

pub(super) use congestion::{AnyControl, CongestionControl};
pub(super) use receiver::Receiver;
pub(super) use sender::{Sender, Settings};

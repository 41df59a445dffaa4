//! TCP, counted in segments: NewReno's loss recovery under any of several laws for the window.

mod cubic;
mod law;
mod receiver;
mod sender;
mod timeout;

pub(super) use law::Law;
pub(super) use receiver::Receiver;
pub(super) use sender::{Sender, Settings};

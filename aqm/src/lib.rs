//! A bottleneck link as pure code: queue, AQM, shaper, impairments and delay line.
//!
//! Nothing here reads a clock, touches a socket or starts a thread. The caller passes the time in,
//! so the same code runs on the wire and in virtual time.
//!
//! ```
//! use narrows_aqm::{Instant, LinkConfig, Packet};
//!
//! struct Frame(u32);
//!
//! impl Packet for Frame {
//!     fn len_bytes(&self) -> u32 {
//!         self.0
//!     }
//!     fn mark(&mut self) -> bool {
//!         false
//!     }
//! }
//!
//! let mut config = LinkConfig::default();
//! config.rate = Some("8mbit".parse()?);
//! config.delay = Some("50ms".parse()?);
//! config.aqm = Some("red".parse()?);
//! let (mut link, _control) = config.build(1)?;
//!
//! link.enqueue(Instant::ZERO, Frame(1000), &mut |_dropped, _reason| {});
//! // 1 ms on the wire, then 50 ms in flight.
//! assert_eq!(link.next_deadline(), Some(Instant::from_nanos(51_000_000)));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]

pub mod algorithm;
mod assembly;
mod config;
mod control;
mod counters;
pub mod design;
mod link;
mod packet;
mod queue;
mod random;
pub mod rules;
#[cfg(feature = "schema")]
mod schema;
mod setting_error;
mod time;
pub mod units;

pub use config::{Clock, Expect, LinkConfig, RateStep};
#[doc(hidden)]
pub use config::{RateOrOutage, Step};
pub use control::ControlLoop;
pub use counters::{Counters, DropReason, Drops, QueueClass, QueueCounters, Snapshot};
pub use link::{Departure, Departures, GilbertElliott, Link, Loss, Trace, TraceError};
#[doc(hidden)]
pub use link::{Distribution, HoldBack, Jitter, Reorder, ShapedJitter};
pub use packet::{Ecn, Packet, TcpSegment};
pub use random::{Probability, Rng};
pub use setting_error::SettingError;
pub use time::Instant;

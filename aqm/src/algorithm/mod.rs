//! The AQM algorithms, one to a module. They decide; the link's queue stores, marks and counts.
//!
//! | A law that acts | Is a |
//! |---|---|
//! | Once a period, away from the packets | [`Controller`] |
//! | On each arrival | [`Aqm`] |
//! | As packets leave, or on several queues | [`Discipline`] |
//!
//! The first two measure the queue in nominal packets: bytes over the link's `packet` size, so that ACKs do not
//! weigh as data does.

mod context;
mod controller;
mod flow_hash;
mod following;
mod kinds;
mod law;
mod list;
mod on_arrival;
mod outside;
mod published;

use crate::SettingError;
pub use crate::queue::{Backlog, Decision, Discipline};
use crate::queue::{Hooks, Signalling};
use crate::units::Share;
pub(crate) use context::Context;
pub(crate) use controller::Sampling;
use controller::filter_weight;
pub use controller::{Controller, Measurement};
use following::following;
pub use kinds::UnknownKind;
pub(crate) use law::{Algorithm, Law, Modelled, Timing};
use on_arrival::CLEAR_OF_THE_LEAP;
pub(crate) use on_arrival::OnArrival;
pub use on_arrival::{Aqm, Arrival, Verdict};
pub(crate) use outside::Outside;
pub(crate) use published::Published;

list::algorithms! {
    TailDrop: taildrop = "taildrop" | "tail-drop" | "droptail",
    Red: red = "red",
    Pi: pi = "pi",
    Pid: pid = "pid",
    Vrc: vrc = "vrc",
    ERed: ered = "ered" | "e-red",
    Rem: rem = "rem",
    Avq: avq = "avq",
    StateFeedback: state_feedback = "state-feedback",
    Price: price = "price",
    Pie: pie = "pie",
    CoDel: codel = "codel",
    FqCoDel: fq_codel = "fq-codel",
    DualPi2: dualpi2 = "dualpi2",
    Auto: auto = "auto",
}

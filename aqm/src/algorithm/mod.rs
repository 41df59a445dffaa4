//! The AQM algorithms, one to a module. They decide; the link's queue stores, marks and counts.
//!
//! A law is either sampled (a [`Controller`], run once a period away from the packets) or acts on
//! each packet (an [`Aqm`]). Both measure the queue in nominal packets: bytes over the link's
//! `packet` size, so that ACKs do not weigh as data does. The RFCs' schemes and `auto` also act as packets
//! leave, through a trait that is not public.

pub mod auto;
pub mod avq;
pub mod codel;
mod context;
mod discipline;
pub mod dualpi2;
pub mod ered;
mod flow_hash;
mod following;
pub mod fq_codel;
mod kinds;
pub mod pi;
pub mod pid;
pub mod pie;
pub mod price;
pub mod red;
pub mod rem;
mod round_trip;
pub mod state_feedback;
pub mod taildrop;
pub mod vrc;

use std::time::Duration;

pub(crate) use context::Context;
pub(crate) use discipline::{Discipline, Fate, Handover, Judged};
use following::following;
pub use kinds::{AqmConfig, UnknownKind};

use crate::{DropReason, Instant, Probability, Rng};

/// What a law makes of one arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Admit it.
    Pass,
    /// Signal congestion: mark it if ECN allows, else drop it.
    Congested,
    /// Drop it, ECN-capable or not.
    Drop,
}

/// A packet at the queue's door.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Arrival {
    /// When it arrived.
    pub now: Instant,
    /// Its size, in nominal packets.
    pub size_packets: f64,
    /// What waits ahead of it, in nominal packets.
    pub queue_packets: f64,
    /// When the link fell idle, if it is idle.
    pub idle_since: Option<Instant>,
    /// The link's rate, in nominal packets a second.
    pub capacity_pps: f64,
}

/// A law that acts on each packet. Its methods must not allocate or block.
pub trait Aqm: Send {
    /// Judges an arrival.
    fn on_arrival(&mut self, arrival: &Arrival, rng: &mut Rng) -> Verdict;

    /// Learns that the arrival just judged was dropped.
    fn on_drop(&mut self, _arrival: &Arrival, _reason: DropReason) {}

    /// Takes over from another law, in a state whose probability is near `probability` but no higher.
    /// `link` describes the link, not a packet.
    fn resume(&mut self, _link: &Arrival, _probability: Probability) {}

    /// The probability behind the latest verdict.
    fn probability(&self) -> Probability;

    /// The length at `now` of the law's virtual queue, if it keeps one.
    fn virtual_queue_packets(&self, _now: Instant) -> Option<f64> {
        None
    }
}

/// What a sampled law sees at the end of a period, in nominal packets.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Measurement {
    /// q, the queue.
    pub queue_packets: f64,
    /// The queue to aim for.
    pub target_packets: f64,
    /// y, the rate of packets admitted in the period, marked ones included.
    pub admitted_pps: f64,
    /// The rate of packets that found the buffer full.
    pub overflow_pps: f64,
    /// C, the link's rate.
    pub capacity_pps: f64,
}

impl Measurement {
    /// e, the queue less its target.
    pub fn error_packets(&self) -> f64 {
        self.queue_packets - self.target_packets
    }
}

/// A sampled law.
pub trait Controller: Send {
    /// The probability for the next period. `elapsed` is how long the last one really was, never zero.
    fn sample(&mut self, seen: &Measurement, elapsed: Duration) -> Probability;

    /// Takes over from another law, in the state whose output is nearest to `probability`, and returns
    /// that output.
    fn resume(&mut self, _seen: &Measurement, _probability: Probability) -> Probability {
        Probability::ZERO
    }

    /// The length of the law's virtual queue, if it keeps one.
    fn virtual_queue_packets(&self) -> Option<f64> {
        None
    }
}

/// A law whose probability leaps to 1 beyond `max_p` resumes at no more than this share of that.
const CLEAR_OF_THE_LEAP: f64 = 0.9;

/// A configured algorithm, ready to run.
pub(crate) enum Law {
    TailDrop,
    PerPacket(Box<dyn Aqm>),
    Managed(Box<dyn Discipline>),
    Sampled(Box<dyn Controller>, Sampling),
}

/// What every sampled law is told.
#[derive(Clone, Copy)]
pub(crate) struct Sampling {
    pub target: crate::units::QueueLength,
    pub period: Duration,
    /// For a law whose output is a price: the UDP port that is told of it.
    pub priced_port: Option<u16>,
}

/// The weight that a first-order filter gives to a sample held for `elapsed`.
fn filter_weight(elapsed: Duration, time_constant: Duration) -> f64 {
    if time_constant.is_zero() { 1.0 } else { -(-elapsed.div_duration_f64(time_constant)).exp_m1() }
}

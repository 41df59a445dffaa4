//! A link's settings, their defaults and their rules.

use serde::{Deserialize, Serialize};

use crate::algorithm::{AqmConfig, Context, Law};
use crate::delay_line::DelayLine;
use crate::link::Scale;
use crate::queue::{Limit, Policy, Queue, Signalling};
use crate::shaper::Shaper;
use crate::units::{QueueLength, Rate, Size, Span};
use crate::{ControlLoop, Link, Packet, Probability, Rng};

const DEFAULT_PACKET: Size = Size::from_bytes(1514);
const DEFAULT_BUFFER: Span = Span::from_millis(250);
/// Room for an initial window or two, however slow the link.
const SMALLEST_DEFAULT_BUFFER_PACKETS: f64 = 20.0;

/// A setting that breaks a rule.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {rule}", path.join("."))]
pub struct SettingError {
    path: Vec<String>,
    rule: String,
}

impl SettingError {
    /// The setting `key` breaks `rule`.
    pub fn new(key: &str, rule: impl Into<String>) -> Self {
        Self { path: vec![key.to_owned()], rule: rule.into() }
    }

    /// That error, unless `holds`.
    pub fn unless(holds: bool, key: &str, rule: impl Into<String>) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::new(key, rule)) }
    }

    /// The same error, for settings that stand under the key `parent`.
    pub fn under(mut self, parent: &str) -> Self {
        self.path.insert(0, parent.to_owned());
        self
    }

    /// The keys that lead to the setting, outermost first.
    pub fn path(&self) -> &[String] {
        &self.path
    }

    /// The rule that it breaks.
    pub fn rule(&self) -> &str {
        &self.rule
    }
}

/// The traffic that default gains are designed for.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Expect {
    /// The fewest long flows.
    pub flows: Option<u32>,
    /// The longest round trip, without queueing.
    pub rtt: Option<Span>,
}

/// One direction of a bottleneck, as a user describes it. The default forwards at once.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct LinkConfig {
    /// The rate, counting each frame without its FCS, plus `overhead`.
    pub rate: Option<Rate>,
    /// The propagation delay.
    pub delay: Option<Span>,
    /// The nominal frame size, in which control laws count.
    pub packet: Option<Size>,
    /// Bytes charged for each frame beyond its own.
    pub overhead: Option<Size>,
    /// How much may wait.
    pub buffer: Option<QueueLength>,
    /// The queue's management.
    pub aqm: Option<AqmConfig>,
    /// The traffic that default gains are designed for.
    pub expect: Option<Expect>,
}

/// Checked settings, in the form that the link's parts take.
struct Parts {
    scale: Scale,
    limit: Limit,
    law: Law,
    signalling: Signalling,
}

impl LinkConfig {
    /// Checks the settings, and returns them with every default filled in.
    pub fn effective(&self) -> Result<Self, SettingError> {
        let mut effective = self.clone();
        effective.complete()?;
        Ok(effective)
    }

    /// Makes the link, and the loop that must be run beside it if its AQM is a sampled one.
    pub fn build<P: Packet>(&self, seed: u64) -> Result<(Link<P>, Option<ControlLoop>), SettingError> {
        let Parts { scale, limit, law, signalling } = self.clone().complete()?;
        let at_rest = Policy::Published(Probability::ZERO);
        let (policy, control) = match law {
            Law::TailDrop => (at_rest, None),
            Law::PerPacket(aqm) => (Policy::PerPacket(aqm), None),
            Law::Sampled(law, sampling) => (at_rest, Some(ControlLoop::new(law, sampling, scale))),
        };
        let queue = Queue::new(limit, policy, signalling, Rng::new(seed));
        let delay_line = DelayLine::new(self.delay.unwrap_or_default().nanos());
        Ok((Link::new(queue, Shaper::new(self.rate), delay_line, scale), control))
    }

    /// The nominal frame size, or its default.
    pub fn packet_bytes(&self) -> u64 {
        self.packet.unwrap_or(DEFAULT_PACKET).bytes()
    }

    fn complete(&mut self) -> Result<Parts, SettingError> {
        let delay_s = self.delay.unwrap_or_default().seconds();
        SettingError::unless(delay_s <= 3600.0, "delay", "must be at most 1h")?;
        let frame_bytes = self.packet_bytes();
        SettingError::unless((40..=65_535).contains(&frame_bytes), "packet", "must be from 40B to 65535B")?;
        let overhead_bytes = self.overhead.unwrap_or_default().bytes();
        SettingError::unless(overhead_bytes <= 1024, "overhead", "must be at most 1024B")?;
        let (flows, base_rtt_s) = self.expect.clone().unwrap_or_default().complete()?;

        let packet_bytes = (frame_bytes + overhead_bytes) as f64;
        let capacity_pps = self.rate.map_or(f64::INFINITY, |rate| rate.bytes_per_s() / packet_bytes);
        let packets_per_byte = packet_bytes.recip();
        let scale = Scale { overhead_bytes: overhead_bytes as u32, packets_per_byte, capacity_pps };
        if self.rate.is_none() {
            return self.unshaped(scale);
        }
        self.packet.get_or_insert(DEFAULT_PACKET);
        self.overhead.get_or_insert_default();
        self.expect.get_or_insert_default().complete()?;

        let buffer = *self.buffer.get_or_insert_with(|| default_buffer(capacity_pps));
        let buffer_packets = buffer.packets(capacity_pps, packet_bytes);
        let limit = limit(buffer, buffer_packets, packet_bytes)?;
        let context = Context { capacity_pps, packet_bytes, buffer_packets, flows, base_rtt_s };
        let aqm = self.aqm.get_or_insert_default();
        let (law, signalling) = aqm.build(&context).map_err(|error| error.under("aqm"))?;
        Ok(Parts { scale, limit, law, signalling })
    }

    /// Without a rate no queue forms, so settings for one would silently do nothing.
    fn unshaped(&self, scale: Scale) -> Result<Parts, SettingError> {
        const RULE: &str = "needs a `rate` beside it: without one, no queue forms";
        let has_no_aqm = matches!(self.aqm, None | Some(AqmConfig::TailDrop(_)));
        SettingError::unless(has_no_aqm, "aqm", RULE)?;
        SettingError::unless(self.buffer.is_none(), "buffer", RULE)?;
        let signalling = Signalling { ecn: false, drop_above: 1.0 };
        Ok(Parts { scale, limit: Limit::Packets(1), law: Law::TailDrop, signalling })
    }
}

impl Expect {
    /// Fills in the defaults, and gives the flows and the round trip in seconds.
    fn complete(&mut self) -> Result<(f64, f64), SettingError> {
        let flows = *self.flows.get_or_insert(10);
        let rtt_s = self.rtt.get_or_insert(Span::from_millis(100)).seconds();
        SettingError::unless(flows > 0, "flows", "must be at least 1")
            .and(SettingError::unless((1e-6..=3600.0).contains(&rtt_s), "rtt", "must be from 1us to 1h"))
            .map_err(|error| error.under("expect"))?;
        Ok((f64::from(flows), rtt_s))
    }
}

fn default_buffer(capacity_pps: f64) -> QueueLength {
    if DEFAULT_BUFFER.seconds() * capacity_pps < SMALLEST_DEFAULT_BUFFER_PACKETS {
        QueueLength::Packets(SMALLEST_DEFAULT_BUFFER_PACKETS)
    } else {
        QueueLength::Time(DEFAULT_BUFFER)
    }
}

fn limit(buffer: QueueLength, buffer_packets: f64, packet_bytes: f64) -> Result<Limit, SettingError> {
    let rule = format!("{buffer} must hold at least one packet of {packet_bytes} bytes");
    SettingError::unless(buffer_packets >= 1.0, "buffer", rule)?;
    if let QueueLength::Packets(packets) = buffer {
        SettingError::unless(packets.fract() == 0.0, "buffer", "must be a whole number of packets")?;
        Ok(Limit::Packets(packets as usize))
    } else {
        Ok(Limit::Bytes((buffer_packets * packet_bytes).round() as u64))
    }
}

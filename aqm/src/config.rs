//! A link's settings, their defaults and their rules.

use serde::{Deserialize, Serialize};

use crate::algorithm::{AnyDiscipline, AqmConfig, Context, Law, Published};
use crate::design::Plant;
use crate::link::{Capacity, OPPORTUNITY_BYTES, Parts, Scale, Schedule};
use crate::queue::{Limit, Signalling};
use crate::rules::DelayRule;
use crate::units::{QueueLength, Rate, Size, Span};
use crate::{Loss, RateStep, SettingError, Trace};

const DEFAULT_PACKET: Size = Size::from_bytes(1514);
const DEFAULT_BUFFER: Span = Span::from_millis(250);
/// Room for an initial window or two, however slow the link.
const SMALLEST_DEFAULT_BUFFER_PACKETS: f64 = 20.0;

pub(crate) const NEEDS_RATE: &str = "needs a `rate` or a `trace` beside it: without one, no queue forms";

/// The traffic that default gains are designed for.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Expect {
    /// The fewest long flows.
    pub flows: Option<u32>,
    /// The longest round trip, without queueing.
    pub rtt: Option<Span>,
    /// For `price`: what each flow controls.
    pub plant: Option<Plant>,
}

/// One direction of a bottleneck, as a user describes it. The default forwards at once.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct LinkConfig {
    /// The rate, counting each frame without its FCS, plus `overhead`.
    pub rate: Option<Rate>,
    /// Changes to the rate.
    pub schedule: Option<Vec<RateStep>>,
    /// The period after which `rate` and `schedule` start again.
    pub repeat: Option<Span>,
    /// Instead of `rate`: a Mahimahi trace.
    pub trace: Option<Trace>,
    /// The propagation delay.
    pub delay: Option<Span>,
    /// Other delays for some traffic. The first rule that matches decides.
    pub delay_rules: Option<Vec<DelayRule>>,
    /// Each packet's delay is drawn uniformly from within this much of its setting.
    pub jitter: Option<Span>,
    /// Whether jitter may change the packets' order.
    pub reorder: Option<bool>,
    /// Loss on the wire.
    pub loss: Option<Loss>,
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

/// Settings that have been checked.
pub(crate) struct Checked {
    pub parts: Parts,
    pub law: Law<AnyDiscipline>,
    /// `None` without a rate.
    pub context: Option<Context>,
}

impl LinkConfig {
    /// Checks the settings, and returns them with every default filled in.
    pub fn effective(&self) -> Result<Self, SettingError> {
        let mut effective = self.clone();
        effective.complete()?;
        Ok(effective)
    }

    /// These settings, with those of `shared` wherever they are silent. A `rate` or a `trace` here keeps out
    /// all that `shared` says of the rate.
    pub fn with_defaults_from(&self, shared: &Self) -> Self {
        let (own, mut shared) = (self.clone(), shared.clone());
        if own.rate.is_some() || own.trace.is_some() {
            shared = Self { rate: None, schedule: None, repeat: None, trace: None, ..shared };
        }
        macro_rules! merged {
            ($($key:ident),*) => { Self { $($key: own.$key.or(shared.$key)),* } };
        }
        merged!(
            rate,
            schedule,
            repeat,
            trace,
            delay,
            delay_rules,
            jitter,
            reorder,
            loss,
            packet,
            overhead,
            buffer,
            aqm,
            expect
        )
    }

    /// The rate by which the buffer is sized: `rate`, or a trace's mean. `None` without either.
    pub fn nominal_bytes_per_s(&self) -> Option<f64> {
        self.capacity().ok()?.nominal_bytes_per_s()
    }

    /// The highest rate; for a trace, over any 100 ms.
    pub fn peak_bytes_per_s(&self) -> Option<f64> {
        self.capacity().ok()?.peak_bytes_per_s()
    }

    /// The longest that a packet can be in flight.
    pub fn longest_delay(&self) -> Span {
        let longest = self.delay_rules.iter().flatten().map(|rule| rule.delay).chain(self.delay).max();
        Span::from_seconds(longest.unwrap_or_default().seconds() + self.jitter.unwrap_or_default().seconds())
    }

    /// The nominal frame size, or its default.
    pub fn packet_bytes(&self) -> u64 {
        // As in Mahimahi, a full packet then takes exactly one opportunity.
        let default_bytes = if self.trace.is_some() { OPPORTUNITY_BYTES } else { DEFAULT_PACKET.bytes() };
        self.packet.map_or(default_bytes, Size::bytes)
    }

    /// The effective AQM, and the link as it is at its highest rate, where loop gain is highest.
    pub(crate) fn at_peak_rate(&self) -> Option<(AqmConfig, Context)> {
        let mut effective = self.clone();
        let context = effective.complete().ok()?.context?;
        let capacity_pps = self.peak_bytes_per_s()? / context.packet_bytes;
        Some((effective.aqm?, Context { capacity_pps, rate_changes: false, ..context }))
    }

    pub(crate) fn capacity(&self) -> Result<Capacity, SettingError> {
        SettingError::unless(
            self.repeat.is_none() || self.schedule.is_some(),
            "repeat",
            "needs a `schedule` beside it",
        )?;
        match (self.rate, &self.schedule, &self.trace) {
            (None, None, None) => Ok(Capacity::Unlimited),
            (Some(rate), None, None) => Ok(Capacity::Constant(rate)),
            (Some(rate), Some(steps), None) => {
                Schedule::new(rate, steps, self.repeat).map(Capacity::Scheduled)
            }
            (None, Some(_), None) => {
                Err(SettingError::new("schedule", "needs a `rate` beside it, to start from"))
            }
            (None, None, Some(trace)) if trace.times_ms().is_empty() => {
                Err(SettingError::new("trace", "was not loaded"))
            }
            (None, None, Some(trace)) => Ok(Capacity::Traced(trace.clone())),
            (_, _, Some(_)) => {
                Err(SettingError::new("trace", "gives the rate itself; remove `rate` and `schedule`"))
            }
        }
    }

    fn check_delays(&self) -> Result<(), SettingError> {
        let jitter = self.jitter.unwrap_or_default();
        let check = |delay: Span| {
            SettingError::unless(delay.seconds() <= 3600.0, "delay", "must be at most 1h")?;
            SettingError::unless(
                delay >= jitter,
                "delay",
                format!("must be at least the `jitter` of {jitter}"),
            )
        };
        let rules = self.delay_rules.as_deref().unwrap_or_default();
        for (index, rule) in rules.iter().enumerate() {
            check(rule.delay).map_err(|error| error.under(&index.to_string()).under("delay_rules"))?;
        }
        // With rules and no `delay`, other traffic has neither delay nor jitter.
        if rules.is_empty() || self.delay.is_some() {
            check(self.delay.unwrap_or_default())?;
        }
        SettingError::unless(
            self.reorder != Some(true) || self.jitter.is_some(),
            "reorder",
            "needs a `jitter` beside it",
        )
    }

    pub(crate) fn complete(&mut self) -> Result<Checked, SettingError> {
        self.check_delays()?;
        let frame_bytes = self.packet_bytes();
        SettingError::unless((40..=65_535).contains(&frame_bytes), "packet", "must be from 40B to 65535B")?;
        let overhead_bytes = self.overhead.unwrap_or_default().bytes();
        SettingError::unless(overhead_bytes <= 1024, "overhead", "must be at most 1024B")?;
        let (flows, base_rtt_s) = self.expect.clone().unwrap_or_default().complete()?;

        let packet_bytes = (frame_bytes + overhead_bytes) as f64;
        let packets_per_byte = packet_bytes.recip();
        let scale = Scale { overhead_bytes: overhead_bytes as u32, packets_per_byte };
        let capacity = self.capacity()?;
        let Some(bytes_per_s) = capacity.nominal_bytes_per_s() else { return self.unshaped(scale) };
        let capacity_pps = bytes_per_s / packet_bytes;
        self.packet = Some(Size::from_bytes(frame_bytes));
        self.overhead.get_or_insert_default();
        self.expect.get_or_insert_default().complete()?;

        let buffer = *self.buffer.get_or_insert_with(|| default_buffer(capacity_pps));
        let buffer_packets = buffer.packets(capacity_pps, packet_bytes);
        let limit = limit(buffer, buffer_packets, packet_bytes)?;
        let context = Context {
            capacity_pps,
            rate_changes: capacity.changes(),
            packet_bytes,
            buffer_packets,
            flows,
            base_rtt_s,
            plant: self.expect.as_ref().and_then(|expect| expect.plant).unwrap_or_default(),
            is_exact: false,
        };
        let aqm = self.aqm.get_or_insert_default();
        let (law, signalling) = aqm.build(&context).map_err(|error| error.under("aqm"))?;
        Ok(Checked { parts: Parts { capacity, scale, limit, signalling }, law, context: Some(context) })
    }

    /// Without a rate no queue forms, so settings for one would silently do nothing.
    fn unshaped(&self, scale: Scale) -> Result<Checked, SettingError> {
        let has_no_aqm = matches!(self.aqm, None | Some(AqmConfig::TailDrop(_)));
        SettingError::unless(has_no_aqm, "aqm", NEEDS_RATE)?;
        SettingError::unless(self.buffer.is_none(), "buffer", NEEDS_RATE)?;
        let signalling = Signalling { ecn: true, drop_above: 1.0 };
        let parts = Parts { capacity: Capacity::Unlimited, scale, limit: Limit::NONE, signalling };
        Ok(Checked { parts, law: Law::new(tail_drop()), context: None })
    }
}

pub(crate) fn tail_drop() -> AnyDiscipline {
    AnyDiscipline::TailDrop(Published::default())
}

impl Expect {
    /// Fills in the defaults, and gives the flows and the round trip in seconds.
    fn complete(&mut self) -> Result<(f64, f64), SettingError> {
        let flows = *self.flows.get_or_insert(10);
        let rtt_s = self.rtt.get_or_insert(Span::from_millis(100)).seconds();
        SettingError::unless(flows > 0, "flows", "must be at least 1")
            .and(SettingError::unless((1e-6..=3600.0).contains(&rtt_s), "rtt", "must be from 1us to 1h"))
            .and(self.plant.unwrap_or_default().check().map_err(|error| error.under("plant")))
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
        Ok(Limit { packets: packets as usize, ..Limit::NONE })
    } else {
        Ok(Limit { bytes: (buffer_packets * packet_bytes).round() as u64, ..Limit::NONE })
    }
}

//! A link's settings, their defaults and their rules.

mod file;
mod steps;
mod treatment;

use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};

use crate::algorithm::{AnyDiscipline, AqmConfig, Context, Law, Published};
use crate::design::Plant;
use crate::link::{Capacity, HoldBack, OPPORTUNITY_BYTES, Parts, Scale, Schedule, ShapedJitter};
use crate::queue::{Limit, Signalling};
use crate::rules::{DelayRule, Rule};
use crate::units::{QueueLength, Rate, Share, Size, Span};
use crate::{Instant, Loss, SettingError, Trace};
use file::LinkFile;
pub use steps::{Clock, RateOrOutage, RateStep, Step};
pub(crate) use treatment::Treatment;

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
///
/// Settings that have no field here, such as `rules`, can be given by deserialising it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(from = "LinkFile", into = "LinkFile")]
#[non_exhaustive]
pub struct LinkConfig {
    /// The rate, counting each frame without its FCS, plus `overhead`.
    pub rate: Option<Rate>,
    /// Changes to the rate.
    pub schedule: Option<Vec<RateStep>>,
    /// Instead of `schedule`, if a step gives a delay, a loss or an outage.
    #[doc(hidden)]
    pub steps: Option<Vec<Step>>,
    /// The period after which `schedule`, or a table as `trace`, starts again.
    pub repeat: Option<Span>,
    /// A file that gives the rate, instead of `rate`; or, as a table, the delay or the loss.
    pub trace: Option<Trace>,
    /// When `schedule` and `trace` begin.
    pub clock: Option<Clock>,
    /// Under `clock: start`: when that is, if not at zero. No file gives it.
    #[doc(hidden)]
    pub starts_at: Instant,
    /// The propagation delay.
    pub delay: Option<Span>,
    /// Other delays for some traffic. The first rule that matches decides.
    pub delay_rules: Option<Vec<DelayRule>>,
    /// Each packet's delay is drawn uniformly from within this much of its setting.
    pub jitter: Option<Span>,
    /// Instead of `jitter`.
    #[doc(hidden)]
    pub shaped_jitter: Option<ShapedJitter>,
    /// Whether jitter may change the packets' order.
    pub reorder: Option<bool>,
    /// Instead of `reorder`.
    #[doc(hidden)]
    pub hold_back: Option<HoldBack>,
    /// Loss on the wire.
    pub loss: Option<Loss>,
    /// The share of the packets that arrives twice. [`Departures::copying`](crate::Departures::copying) makes the copies.
    pub duplicate: Option<Share>,
    /// The share of the packets that gets [`Packet::flip_bit`](crate::Packet::flip_bit).
    pub corrupt: Option<Share>,
    /// Instead of `delay_rules`.
    #[doc(hidden)]
    pub rules: Option<Vec<Rule>>,
    /// Delays that come on top of all the rest. No file gives them.
    #[doc(hidden)]
    pub added_delays: Vec<DelayRule>,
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
    /// Whether the AQM stands still in an outage, and lets go of an idle link. By default a built-in one does.
    pub guard: Option<bool>,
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

    /// Whether `rate` or a `trace` limits it.
    #[doc(hidden)]
    pub fn has_rate(&self) -> bool {
        self.rate.is_some() || self.trace.as_ref().is_some_and(Trace::gives_rate)
    }

    /// Whether a schedule or a trace changes the rate.
    #[doc(hidden)]
    pub fn rate_changes(&self) -> bool {
        let has_rate_steps =
            self.schedule.is_some() || self.steps.iter().flatten().any(|step| step.rate.is_some());
        has_rate_steps || self.trace.as_ref().is_some_and(Trace::gives_rate)
    }

    /// Its own trace, and its rules'.
    #[doc(hidden)]
    pub fn traces(&self) -> impl Iterator<Item = &Trace> {
        self.trace.iter().chain(self.rules.iter().flatten().filter_map(|rule| rule.trace.as_ref()))
    }

    /// Under `clock: first-packet`: a digest of the schedules and traces that wait for it.
    pub(crate) fn awaited_timelines(&self) -> Option<u64> {
        self.clock.filter(|&clock| clock == Clock::FirstPacket)?;
        let mut hasher = DefaultHasher::new();
        for rule in self.all_rules().iter().chain([&self.own_rule()]) {
            if rule.schedule.is_some() || rule.trace.is_some() {
                let trace = rule.trace.as_ref().map(|trace| (trace.times_ms(), trace.table_digest()));
                (format!("{:?}", (&rule.schedule, rule.repeat)), trace).hash(&mut hasher);
            }
        }
        Some(hasher.finish())
    }

    /// The rate by which the buffer is sized: `rate`, or a trace's mean. `None` without either.
    pub fn nominal_bytes_per_s(&self) -> Option<f64> {
        self.capacity().ok()?.nominal_bytes_per_s()
    }

    /// The highest rate; for a trace, over any 100 ms.
    pub fn peak_bytes_per_s(&self) -> Option<f64> {
        self.capacity().ok()?.peak_bytes_per_s()
    }

    /// The nominal frame size, or its default.
    pub fn packet_bytes(&self) -> u64 {
        // As in Mahimahi, a full packet then takes exactly one opportunity.
        self.packet.map(Size::bytes).or(self.opportunity_bytes()).unwrap_or(DEFAULT_PACKET.bytes())
    }

    /// What each of its trace's opportunities carries, if it has a trace of those.
    #[doc(hidden)]
    pub fn opportunity_bytes(&self) -> Option<u64> {
        self.trace.as_ref().filter(|trace| trace.table().is_none()).map(|_| OPPORTUNITY_BYTES)
    }

    /// The effective AQM, and the link as it is at its highest rate, where loop gain is highest.
    pub(crate) fn at_peak_rate(&self) -> Option<(AqmConfig, Context)> {
        let mut effective = self.clone();
        let context = effective.complete().ok()?.context?;
        let capacity_pps = self.peak_bytes_per_s()? / context.packet_bytes;
        Some((effective.aqm?, Context { capacity_pps, rate_changes: false, ..context }))
    }

    pub(crate) fn capacity(&self) -> Result<Capacity, SettingError> {
        let steps = self.own_rule().schedule.unwrap_or_default();
        let has_rate_steps = self.schedule.is_some() || steps.iter().any(|step| step.rate.is_some());
        if let Some(trace) = self.trace.as_ref().filter(|trace| trace.gives_rate()) {
            let rule =
                "gives the rate itself; remove either the `trace`, or `rate` and each rate in `schedule`";
            SettingError::unless(self.rate.is_none() && !has_rate_steps, "trace", rule)?;
            SettingError::unless(trace.is_loaded(), "trace", "was not loaded")?;
            return Ok(match (trace.table().and_then(|table| table.rates.as_ref()), self.repeat) {
                (None, _) => Capacity::Traced(trace.clone()),
                (Some(rates), None) => Capacity::Scheduled(rates.clone()),
                (Some(rates), Some(repeat)) => Capacity::Scheduled(rates.repeating(repeat.nanos())),
            });
        }
        let Some(rate) = self.rate else {
            SettingError::unless(!has_rate_steps, "schedule", "needs a `rate` beside it, to start from")?;
            return Ok(Capacity::Unlimited);
        };
        let bytes_per_s = |step: &Step| Some(step.rate?.0.map_or(0.0, Rate::bytes_per_s));
        Ok(match steps::timeline(rate.bytes_per_s(), &steps, self.repeat, bytes_per_s) {
            Some(rates) => Capacity::Scheduled(Schedule::new(&rates, rate.bytes_per_s())),
            None => Capacity::Constant(rate),
        })
    }

    pub(crate) fn complete(&mut self) -> Result<Checked, SettingError> {
        self.check_impairments()?;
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
        let guard_aim = law.aim.filter(|_| self.guard != Some(false));
        let parts = Parts { capacity, scale, limit, signalling, guard_aim };
        Ok(Checked { parts, law, context: Some(context) })
    }

    /// Without a rate no queue forms, so settings for one would silently do nothing.
    fn unshaped(&self, scale: Scale) -> Result<Checked, SettingError> {
        let has_no_aqm = matches!(self.aqm, None | Some(AqmConfig::TailDrop(_)));
        SettingError::unless(has_no_aqm, "aqm", NEEDS_RATE)?;
        SettingError::unless(self.buffer.is_none(), "buffer", NEEDS_RATE)?;
        let signalling = Signalling { ecn: true, drop_above: 1.0 };
        let parts =
            Parts { capacity: Capacity::Unlimited, scale, limit: Limit::NONE, signalling, guard_aim: None };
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

#[cfg(feature = "schema")]
impl schemars::JsonSchema for LinkConfig {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        LinkFile::schema_name()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        LinkFile::json_schema(generator)
    }
}

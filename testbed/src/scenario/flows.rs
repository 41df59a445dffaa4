//! The traffic of a scenario.

use std::collections::BTreeMap;
use std::fmt;

use narrows_aqm::units::{Rate, Size, Span};
use narrows_aqm::{Ecn, SettingError};
use serde::{Deserialize, Serialize};

use super::{PlantConfig, Role, Spread};

/// The way that a flow's data goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// Through the scenario's `link`.
    #[default]
    Forward,
    /// Through its `reverse`.
    Reverse,
}

/// The TCP that the simulator models beneath a congestion control.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Stack {
    /// ns-2's, as in the papers: NewReno's recovery, without SACK.
    #[serde(alias = "ns-2")]
    Ns2,
    /// Linux's, which predicts the lab.
    Linux,
}

impl Stack {
    /// The papers' congestion controls run on ns-2's stack, and all others on Linux's.
    pub(crate) fn default_for(tcp: &str) -> Self {
        if matches!(tcp, "reno" | "newreno" | "highspeed" | "scalable") { Self::Ns2 } else { Self::Linux }
    }
}

impl fmt::Display for Stack {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Ns2 => "ns2",
            Self::Linux => "linux",
        })
    }
}

/// What marks do to a simulated sender whose window is at its smallest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SmallWindow {
    /// It falls silent until its timer fires, for twice as long each time.
    #[default]
    #[serde(alias = "ns-2")]
    Ns2,
    /// It goes on sending.
    Linux,
}

/// Flows that are alike.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Group {
    /// What results call them.
    pub name: Option<String>,
    /// TCP, with this congestion control.
    pub tcp: Option<String>,
    /// In the simulator: the TCP beneath that. By default `ns2` for reno, newreno, highspeed and scalable, or else `linux`.
    pub stack: Option<Stack>,
    /// UDP, each flow at this rate, counted as a link's `rate` is.
    pub udp: Option<Rate>,
    /// Control loops, each sampling as fast as the links' price allows.
    pub plant: Option<PlantConfig>,
    /// In the lab: a shell command that is each flow's client. It runs from `start` to `stop`, as the calling user.
    pub command: Option<String>,
    /// A shell command that is its server, and starts before the run.
    pub server: Option<String>,
    /// Which of the two sends the data that goes in `direction`. By default the client does.
    pub sender: Option<Role>,
    /// Variables for the environment of both.
    pub env: Option<BTreeMap<String, String>>,
    /// How many.
    pub count: Option<u32>,
    /// The round trip, without queueing.
    #[cfg_attr(feature = "schema", schemars(with = "Option<Span>"))]
    pub rtt: Option<Spread>,
    /// When they start.
    #[cfg_attr(feature = "schema", schemars(with = "Option<Span>"))]
    pub start: Option<Spread>,
    /// When they stop.
    #[cfg_attr(feature = "schema", schemars(with = "Option<Span>"))]
    pub stop: Option<Spread>,
    /// Whether they use ECN.
    pub ecn: Option<bool>,
    /// Whether they send ECT(1), which asks for L4S, instead of ECT(0).
    pub l4s: Option<bool>,
    /// Which way their data goes.
    pub direction: Option<Direction>,
    /// Makes each TCP flow a series of transfers of this size, each on a new connection.
    pub size: Option<Size>,
    /// The time from the end of one transfer to the start of the next.
    pub pause: Option<Span>,
    /// TCP's initial window, in packets.
    pub initial_window: Option<u16>,
    /// Those of the scenario's `links` that their data crosses, in order. By default, all.
    pub path: Option<Vec<String>>,
    /// The rate of each sender's own link.
    pub access: Option<Rate>,
    /// The size of their full frames, if that is less than the link's `packet`.
    pub packet: Option<Size>,
    /// In the simulator: whether the receiver acknowledges only every second segment.
    pub delayed_ack: Option<bool>,
    /// On the simulator's `ns2` stack: what marks do to the smallest windows.
    pub small_window: Option<SmallWindow>,
}

/// What a flow sends.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Traffic {
    /// As much TCP as it can.
    Bulk,
    /// TCP transfers of this size, with this pause between them.
    Transfers(Size, Span),
    /// UDP at this rate.
    Constant(Rate),
    /// The samples of a control loop.
    Plant,
    /// Whatever its programs send.
    Command,
}

/// One flow of a group, with its draws made.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Flow {
    /// Its group's position in the scenario.
    pub group: usize,
    /// What it sends.
    pub traffic: Traffic,
    /// Which way.
    pub direction: Direction,
    /// Its round trip, without queueing.
    pub rtt: Span,
    /// When it starts.
    pub start: Span,
    /// When it stops.
    pub stop: Span,
    /// Its position in its group.
    pub(crate) member: usize,
}

impl Flow {
    /// False if it ran so briefly that it may fairly not have connected.
    pub(crate) fn had_time_to_connect(&self) -> bool {
        self.stop.seconds() - self.start.seconds() > 1.0 + 3.0 * self.rtt.seconds()
    }
}

impl Group {
    /// What each of these flows sends.
    pub fn traffic(&self) -> Traffic {
        match (self.udp, self.size) {
            (Some(rate), _) => Traffic::Constant(rate),
            (None, Some(size)) => Traffic::Transfers(size, self.pause.unwrap_or_default()),
            (None, None) if self.plant.is_some() => Traffic::Plant,
            (None, None) if self.command.is_some() => Traffic::Command,
            (None, None) => Traffic::Bulk,
        }
    }

    /// Whether all of them have started by `time`, and none has stopped.
    pub(super) fn runs_at(&self, time: Span) -> bool {
        self.start.zip(self.stop).is_some_and(|(start, stop)| (start.high..stop.low).contains(&time))
    }

    /// The stack that the simulator gives them, if they are TCP.
    pub(crate) fn stack(&self) -> Option<Stack> {
        self.tcp.as_deref().map(|name| self.stack.unwrap_or(Stack::default_for(name)))
    }

    /// The ECN field of their data.
    pub(crate) fn codepoint(&self) -> Ecn {
        match (self.ecn, self.l4s) {
            (_, Some(true)) => Ecn::Ect1,
            (Some(true), _) => Ecn::Ect0,
            _ => Ecn::NotCapable,
        }
    }

    /// Whether there are any, and they go this way.
    pub fn sends(&self, direction: Direction) -> bool {
        self.count != Some(0) && self.direction.unwrap_or_default() == direction
    }

    /// Checks the settings and fills in the defaults.
    pub(super) fn complete(
        &mut self,
        position: usize,
        duration: Span,
        default_rtt: Span,
        link_pps: f64,
    ) -> Result<(), SettingError> {
        let rule = "a flow needs either `tcp`, with a congestion control such as reno, or `udp`, with a rate, or `plant`, or `command`";
        let kinds = [self.tcp.is_some(), self.udp.is_some(), self.plant.is_some(), self.command.is_some()];
        SettingError::unless(kinds.into_iter().filter(|&is_set| is_set).count() == 1, "tcp", rule)?;
        self.complete_programs()?;
        if self.l4s == Some(true) {
            SettingError::unless(*self.ecn.get_or_insert(true), "l4s", "needs ECN; remove `ecn: false`")?;
        }
        if let Some(plant) = &mut self.plant {
            plant.complete(link_pps).map_err(|error| error.under("plant"))?;
            SettingError::unless(
                self.direction != Some(Direction::Reverse),
                "direction",
                "must be `forward` for a plant",
            )?;
            SettingError::unless(
                self.ecn != Some(true),
                "ecn",
                "is not for a plant, which heeds only the price",
            )?;
            SettingError::unless(self.access.is_none(), "access", "is not for a plant; set its `max_pps`")?;
            SettingError::unless(self.packet.is_none(), "packet", "is not for a plant; set the link's")?;
        }
        if let Some(name) = &mut self.tcp {
            *name = name.trim().to_lowercase();
            let is_name =
                (1..16).contains(&name.len()) && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
            SettingError::unless(is_name, "tcp", "must name a congestion control, such as reno or cubic")?;
        }
        for (key, is_set) in [
            ("stack", self.stack.is_some()),
            ("size", self.size.is_some()),
            ("initial_window", self.initial_window.is_some()),
            ("delayed_ack", self.delayed_ack.is_some()),
            ("small_window", self.small_window.is_some()),
        ] {
            SettingError::unless(!is_set || self.tcp.is_some(), key, "is only for TCP")?;
        }
        SettingError::unless(self.initial_window != Some(0), "initial_window", "must be at least 1")?;
        SettingError::unless(self.size != Some(Size::default()), "size", "must be at least 1B")?;
        SettingError::unless(
            self.pause.is_none() || self.size.is_some(),
            "pause",
            "needs a `size` beside it",
        )?;
        let fits =
            self.udp.zip(self.access).is_none_or(|(rate, access)| rate.bytes_per_s() <= access.bytes_per_s());
        SettingError::unless(fits, "access", "must be at least the `udp` rate")?;
        if self.size.is_some() {
            self.pause.get_or_insert_default();
        }

        let rtt = self.rtt.get_or_insert(default_rtt.into());
        SettingError::unless(rtt.high.seconds() <= 60.0, "rtt", "must be at most 60s")?;
        let start = *self.start.get_or_insert_default();
        SettingError::unless(
            start.high < duration,
            "start",
            format!("must be before the `duration` of {duration}"),
        )?;
        let stop = *self.stop.get_or_insert(duration.into());
        SettingError::unless(start.high < stop.low, "stop", format!("must be after `start` ({start})"))?;
        let kind = match self.traffic() {
            Traffic::Plant => "plant",
            Traffic::Command => "command",
            _ => self.tcp.as_deref().unwrap_or("udp"),
        };
        let default_name = format!("{kind} {position}");
        self.name.get_or_insert(default_name);
        self.stack = self.stack();
        self.count.get_or_insert(1);
        self.ecn.get_or_insert(self.tcp.as_deref() == Some("dctcp"));
        self.direction.get_or_insert_default();
        Ok(())
    }
}

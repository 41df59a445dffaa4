//! Judges a law's gains on the delay equation.

use serde::{Deserialize, Serialize};

use super::feedback::Feedback;
use super::open_loop::OpenLoop;
use super::roots::Characteristic;
use super::{Model, Network, Plant, bisect};
use crate::algorithm::{AqmConfig, Context, Timing};
use crate::units::Span;
use crate::{LinkConfig, SettingError};

/// Tolerances are searched this far, as a factor either way.
const WIDEST_SEARCH: f64 = 1000.0;

/// What the linear model says of a loop.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Verdict {
    /// Whether small disturbances die away.
    pub stable: bool,
    /// The slowest to die: its growth per second, and its frequency in radians a second.
    pub rightmost_root: [f64; 2],
    /// The factor by which all gains could grow. `None` if unstable, or without limit.
    pub gain_margin: Option<f64>,
    /// The delay that could be added. Likewise.
    pub delay_margin_s: Option<f64>,
    /// The peak of |1/(1 + loop gain)|. Below 2 is comfortable. `None` if unstable.
    pub peak_sensitivity: Option<f64>,
}

/// How far the network can differ before the loop is unstable. `None` means that no limit was found within
/// a factor of 1000, or before the window fell to one packet.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Tolerance {
    /// The fewest and the most flows, at the same round trip.
    pub flows: [Option<f64>; 2],
    /// The shortest and the longest round trip, with the same flows.
    pub rtt_s: [Option<f64>; 2],
}

/// One law with all its gains, at one operating point.
#[derive(Clone)]
pub struct Analysis {
    pub(super) aqm: AqmConfig,
    pub(super) context: Context,
    pub(super) feedback: Feedback,
    pub(super) network: Network,
    /// The real queue that the law holds.
    pub(super) queue_packets: f64,
    pub(super) buffer_packets: f64,
    pub(super) model: Model,
    /// Zero if the loop is taken as continuous.
    pub(super) period_s: f64,
}

impl Analysis {
    /// The kinds that can be designed and judged.
    pub const KINDS: [&str; 8] = ["pi", "pid", "vrc", "rem", "red", "ered", "state-feedback", "price"];

    /// Designs whatever `aqm` leaves out. The loop is taken as continuous unless `aqm` has a `period`.
    /// `plant` matters only to `price`.
    pub fn new(
        aqm: &AqmConfig,
        network: Network,
        packet_bytes: f64,
        model: Model,
        plant: Plant,
    ) -> Result<Self, SettingError> {
        SettingError::unless((1.0..=1e9).contains(&network.flows), "flows", "must be from 1 to 1e9")?;
        SettingError::unless((1e-6..=3600.0).contains(&network.rtt_s), "rtt", "must be from 1us to 1h")?;
        SettingError::unless(
            (1e-3..=1e10).contains(&network.capacity_pps),
            "rate",
            "must be from 0.001 to 1e10 packets a second",
        )?;
        plant.check().map_err(|error| error.under("plant"))?;
        let context = Context::for_design(network, packet_bytes, plant);
        let mut given = aqm.clone();
        let timing = given.modelled().map(|law| law.timing());
        let mut analysis = Self::designed(given, context, model)?;
        if let Some(Timing::Continuous { smoothing }) = timing {
            analysis.take_as_continuous(smoothing);
        }
        Ok(analysis)
    }

    /// A link's law as it would run, against its `expect` and at its highest rate. `None` if the settings are
    /// wrong, or the law is not one of [`KINDS`](Self::KINDS).
    pub fn of_link(link: &LinkConfig) -> Option<Self> {
        let (aqm, context) = link.at_peak_rate()?;
        let unlimited = Context { buffer_packets: f64::INFINITY, ..context };
        Some(Self {
            buffer_packets: context.buffer_packets,
            ..Self::built(aqm, unlimited, Model::Full).ok()?
        })
    }

    /// RED's defaults are not designed for the loop, so here it has a rule of its own.
    fn designed(mut aqm: AqmConfig, context: Context, model: Model) -> Result<Self, SettingError> {
        if let AqmConfig::Red(red) = &mut aqm {
            *red = super::rules::red(red, &context);
        }
        Self::built(aqm, context, model)
    }

    pub(super) fn built(mut aqm: AqmConfig, context: Context, model: Model) -> Result<Self, SettingError> {
        let (law, _) = aqm.build(&context)?;
        let feedback = aqm.modelled().and_then(|law| law.feedback(&context));
        let unjudged = || {
            SettingError::new(
                "kind",
                format!("{} has no analysis; use one of {}", aqm.kind(), Self::KINDS.join(", ")),
            )
        };
        let (feedback, queue_packets) = feedback.ok_or_else(unjudged)?;
        let model = if feedback.utilisation().is_some() { Model::ConstantRtt } else { model };
        let period_s = law.controller.map_or(0.0, |(_, sampling)| sampling.period.as_secs_f64());
        Ok(Self {
            network: context.expected_network(queue_packets),
            queue_packets,
            buffer_packets: f64::INFINITY,
            aqm,
            context,
            feedback,
            model,
            period_s,
        })
    }

    /// Takes the default period and smoothing back out.
    fn take_as_continuous(&mut self, smoothing: Option<Span>) {
        if let Some(law) = self.aqm.modelled() {
            law.clear_timing(smoothing);
        }
        if let Feedback::Pid(_, smoothing_s) | Feedback::Vrc(_, smoothing_s) = &mut self.feedback {
            *smoothing_s = smoothing.unwrap_or_default().seconds();
        }
        self.period_s = 0.0;
    }

    /// The law, with every gain filled in.
    pub fn aqm(&self) -> &AqmConfig {
        &self.aqm
    }

    /// The operating point, whose round trip includes queueing.
    pub fn network(&self) -> Network {
        self.network
    }

    /// The round trip without the queue that the law holds, as a link's `expect` wants it.
    pub fn propagation_s(&self) -> f64 {
        self.network.rtt_s - self.queue_packets / self.network.capacity_pps
    }

    /// The model in use. A virtual queue always has the constant round trip.
    pub fn model(&self) -> Model {
        self.model
    }

    /// The verdict's first part alone, which is much quicker.
    pub fn is_stable(&self) -> bool {
        self.holds(&self.feedback, &self.network)
    }

    pub(super) fn holds(&self, feedback: &Feedback, network: &Network) -> bool {
        feedback.open_loop(self.model, network, self.period_s).closed().is_stable()
    }

    /// Stability, and the margins.
    pub fn verdict(&self) -> Verdict {
        let open: OpenLoop = self.feedback.open_loop(self.model, &self.network, self.period_s);
        let (root, stable, unit) =
            (open.closed().rightmost_root(), self.is_stable(), self.network.rtt_s.recip());
        let highest = if self.period_s > 0.0 { std::f64::consts::PI / self.period_s } else { f64::INFINITY };
        let margins = stable.then(|| {
            open.margins((0.01 * root.norm()).clamp(1e-12 * unit, 1e-3 * unit), highest.min(100.0 * unit))
        });
        Verdict {
            stable,
            rightmost_root: [root.re, root.im],
            gain_margin: margins.as_ref().and_then(|margins| margins.gain),
            delay_margin_s: margins.as_ref().and_then(|margins| margins.delay_s),
            peak_sensitivity: margins.map(|margins| margins.peak_sensitivity),
        }
    }

    /// `None` if the loop is not stable to begin with.
    pub fn tolerance(&self) -> Option<Tolerance> {
        let window = self.feedback.felt(&self.network).window_packets();
        let flows = |factor: f64| Network { flows: factor * self.network.flows, ..self.network };
        let rtt = |factor: f64| Network { rtt_s: factor * self.network.rtt_s, ..self.network };
        let limit = |varied: &dyn Fn(f64) -> Network, farthest: f64, is_up: bool| {
            let factor = |log: f64| if is_up { log.exp() } else { (-log).exp() };
            let holds = |log: f64| self.holds(&self.feedback, &varied(factor(log)));
            let end = farthest.clamp(1.0, WIDEST_SEARCH).ln();
            let beyond = (1..=20).map(|step| end * f64::from(step) / 20.0).find(|&log| !holds(log))?;
            Some(factor(bisect(beyond - end / 20.0, beyond, 12, holds)))
        };
        self.is_stable().then(|| Tolerance {
            flows: [(self.network.flows, false), (window, true)]
                .map(|(farthest, is_up)| Some(flows(limit(&flows, farthest, is_up)?).flows)),
            rtt_s: [(window, false), (WIDEST_SEARCH, true)]
                .map(|(farthest, is_up)| Some(rtt(limit(&rtt, farthest, is_up)?).rtt_s)),
        })
    }

    /// The same law with designed gains, if those are stable here.
    pub fn redesigned(&self) -> Option<Self> {
        let mut aqm = self.aqm.clone();
        aqm.modelled()?.clear_gains();
        let redesigned = Self::designed(aqm, self.context, self.model).ok().filter(Self::is_stable)?;
        Some(Self { buffer_packets: self.buffer_packets, ..redesigned })
    }
}

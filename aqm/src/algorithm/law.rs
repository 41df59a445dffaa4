//! What each algorithm's settings must provide.

use super::context::Context;
use super::controller::{Controller, Sampling};
use super::published::Published;
use crate::SettingError;
use crate::design::Feedback;
use crate::queue::Hooks;
use crate::units::Span;

pub(crate) trait Algorithm {
    /// The part that runs with the packets.
    type Discipline: Hooks;

    /// Fills in the defaults, checks the settings and makes the law.
    fn build(&mut self, link: &Context) -> Result<Law<Self::Discipline>, SettingError>;

    /// `None` if the fluid model cannot judge it.
    fn modelled(&mut self) -> Option<&mut dyn Modelled>;
}

/// Settings whose gains the fluid model can design and judge.
pub(crate) trait Modelled {
    /// Once built: the law for the model, and the real queue that it holds.
    fn feedback(&self, link: &Context) -> Option<(Feedback, f64)>;

    /// Leaves the gains, and what goes with them, to be designed.
    fn clear_gains(&mut self);

    /// How it is to be judged, by the settings as the user gave them.
    fn timing(&self) -> Timing;

    /// Takes the defaults that building gave a continuous law back out.
    fn clear_timing(&mut self, _given_smoothing: Option<Span>) {}
}

#[derive(Clone, Copy)]
pub(crate) enum Timing {
    /// With the delay of its period.
    Sampled,
    /// Without a period, and with no filter but the one given.
    Continuous { smoothing: Option<Span> },
}

impl Timing {
    pub const UNFILTERED: Self = Self::Continuous { smoothing: None };

    pub fn of(period: Option<Span>, smoothing: Option<Span>) -> Self {
        if period.is_some() { Self::Sampled } else { Self::Continuous { smoothing } }
    }
}

/// A configured algorithm, ready to run.
pub(crate) struct Law<D> {
    pub discipline: D,
    /// The part that runs once a period, away from the packets.
    pub controller: Option<(Box<dyn Controller>, Sampling)>,
    /// The share of the link that it means to fill. `None` if it remembers nothing that could starve a link.
    pub aim: Option<f64>,
}

impl<D> Law<D> {
    pub fn new(discipline: D) -> Self {
        Self { discipline, controller: None, aim: Some(1.0) }
    }

    /// For a law that signals only while packets wait.
    pub fn unguarded(discipline: D) -> Self {
        Self { aim: None, ..Self::new(discipline) }
    }

    pub fn aiming_at(self, utilisation: f64) -> Self {
        Self { aim: Some(utilisation), ..self }
    }

    pub fn map<E>(self, convert: impl FnOnce(D) -> E) -> Law<E> {
        Law { discipline: convert(self.discipline), controller: self.controller, aim: self.aim }
    }
}

impl Law<Published> {
    pub fn sampled(controller: Box<dyn Controller>, sampling: Sampling) -> Self {
        Self { controller: Some((controller, sampling)), ..Self::new(Published::default()) }
    }
}

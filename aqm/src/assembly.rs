//! Makes links from their settings.

use crate::algorithm::{AnyDiscipline, Aqm, Context, Controller, Discipline, OnArrival, Outside};
use crate::config::{Checked, NEEDS_RATE, tail_drop};
use crate::link::Parts;
use crate::units::{QueueLength, Span};
use crate::{Clock, ControlLoop, Instant, Link, LinkConfig, Packet, SettingError, Snapshot};

impl LinkConfig {
    /// Makes the link, and the loop that must be run beside it if its AQM is a sampled one.
    pub fn build<P: Packet>(&self, seed: u64) -> Result<(Link<P>, Option<ControlLoop>), SettingError> {
        let Checked { parts, law, .. } = self.clone().complete()?;
        let control =
            law.controller.map(|(controller, sampling)| ControlLoop::new(controller, sampling, parts.scale));
        Ok((Link::new(self, parts, law.discipline, seed), control))
    }

    /// Makes the link with a law of the caller's own, which acts on each packet. It takes the place of `aqm`,
    /// of which only `ecn` and `drop_above` are used.
    pub fn build_with_aqm<P: Packet>(
        &self,
        seed: u64,
        aqm: impl Aqm + 'static,
    ) -> Result<Link<P>, SettingError> {
        let (parts, _) = self.parts_for_own_law()?;
        Ok(Link::new(self, parts, AnyDiscipline::OutsideAqm(OnArrival::new(Box::new(aqm))), seed))
    }

    /// Likewise, with a law that acts as packets leave, or keeps several queues.
    pub fn build_with_discipline<P: Packet>(
        &self,
        seed: u64,
        law: impl Discipline,
    ) -> Result<Link<P>, SettingError> {
        let (parts, _) = self.parts_for_own_law()?;
        Ok(Link::new(self, parts, AnyDiscipline::Outside(Outside::new(law)?), seed))
    }

    /// Likewise, with a sampled law of the caller's own. The loop must be run beside the link.
    pub fn build_with_controller<P: Packet>(
        &self,
        seed: u64,
        controller: impl Controller + 'static,
        target: QueueLength,
        period: Span,
    ) -> Result<(Link<P>, ControlLoop), SettingError> {
        let (parts, context) = self.parts_for_own_law()?;
        let (sampling, _) = context.sampling(&mut Some(target), &mut Some(period))?;
        let control = ControlLoop::new(Box::new(controller), sampling, parts.scale);
        Ok((Link::new(self, parts, tail_drop(), seed), control))
    }

    fn parts_for_own_law(&self) -> Result<(Parts, Context), SettingError> {
        let Checked { mut parts, context, .. } = self.clone().complete()?;
        parts.guard_aim = (self.guard == Some(true)).then_some(1.0);
        Ok((parts, context.ok_or_else(|| SettingError::new("aqm", NEEDS_RATE))?))
    }

    /// Makes the parts for [`Link::adopt`] to give to a running link, whose latest state is `running`.
    /// The loop carries on from that link's probability, and replaces its loop.
    pub fn build_successor<P: Packet>(
        &self,
        seed: u64,
        running: &Snapshot,
    ) -> Result<(Link<P>, Option<ControlLoop>), SettingError> {
        let (mut link, mut control) = self.build(seed)?;
        if let Some(control) = &mut control {
            let capacity = self.capacity()?;
            let origin =
                if self.clock == Some(Clock::FirstPacket) { running.origin } else { Some(self.starts_at) };
            let bytes_per_s = match origin {
                Some(origin) => capacity.bytes_per_s_at(Instant::ZERO + running.at.since(origin)),
                None => capacity.nominal_bytes_per_s(),
            };
            link.set_probability(control.resume(&Snapshot { bytes_per_s, ..*running }));
        }
        Ok((link, control))
    }
}

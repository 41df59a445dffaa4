//! Keeps designed gains right on a link whose rate changes.

use std::time::Duration;

use super::{Context, Controller, Measurement};
use crate::Probability;
use crate::design::Network;

/// Gains for too low a rate are unstable, so the design rate rises at once but falls this slowly.
const FALL_TIME_CONSTANT_S: f64 = 1.0;
/// A smaller change is not worth a new design.
const TOLERANCE: f64 = 0.05;

struct Following<L, R> {
    law: L,
    redesign: R,
    link: Context,
    recent_peak_pps: f64,
}

/// Boxes `law`. If the link's rate changes, `redesign` is called with each new operating point.
pub(super) fn following<L, R>(law: L, link: &Context, redesign: R) -> Box<dyn Controller>
where
    L: Controller + 'static,
    R: Fn(&mut L, &Network) + Send + 'static,
{
    if link.rate_changes {
        Box::new(Following { law, redesign, link: *link, recent_peak_pps: link.capacity_pps })
    } else {
        Box::new(law)
    }
}

impl<L: Controller, R: Fn(&mut L, &Network) + Send> Controller for Following<L, R> {
    fn sample(&mut self, seen: &Measurement, elapsed: Duration) -> Probability {
        let decayed_pps = self.recent_peak_pps * (-elapsed.as_secs_f64() / FALL_TIME_CONSTANT_S).exp();
        self.recent_peak_pps = decayed_pps.max(seen.capacity_pps);
        if (self.recent_peak_pps / self.link.capacity_pps - 1.0).abs() > TOLERANCE {
            self.link.capacity_pps = self.recent_peak_pps;
            (self.redesign)(&mut self.law, &self.link.network(seen.target_packets));
        }
        self.law.sample(seen, elapsed)
    }

    fn forget(&mut self, share: f64) {
        self.law.forget(share);
    }

    fn resume(&mut self, seen: &Measurement, probability: Probability) -> Probability {
        self.law.resume(seen, probability)
    }

    fn virtual_queue_packets(&self) -> Option<f64> {
        self.law.virtual_queue_packets()
    }
}

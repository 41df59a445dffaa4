//! What a verdict on stability leaves unsaid.

use super::{Analysis, Feedback, PidGains};

pub(super) const SMALLEST_WINDOW_PACKETS: f64 = 2.0;

impl Analysis {
    /// Why the law would fail even if its loop is stable.
    pub fn obstacle(&self) -> Option<String> {
        let (network, probability) = (self.network, self.feedback.probability(self.model, &self.network));
        match &self.feedback {
            Feedback::Price(gains, plant) => {
                let excess_packets =
                    if gains.ki > 0.0 { 0.0 } else { plant.equilibrium_price(&network) / gains.kp };
                let (rtt_s, most_s) =
                    (network.rtt_s + excess_packets / network.capacity_pps, plant.delay_margin_s());
                let (rate_pps, least_pps) = (network.capacity_pps / network.flows, plant.min_rate_pps());
                (rtt_s + 0.5 / rate_pps > most_s || rate_pps < least_pps).then(|| format!(
                    "the plants themselves diverge: they need {least_pps:.1} samples a second and a round trip under {:.0} ms, and get {rate_pps:.1} and {:.0} ms",
                    most_s * 1e3, rtt_s * 1e3
                ))
            }
            Feedback::ERed(params) if !(params.min_p..=params.max_p).contains(&probability) => Some(format!(
                "the flows need a probability of {probability:.3e}, outside `min_p` to `max_p` ({} to {}), so there is no equilibrium; widen them",
                params.min_p, params.max_p
            )),
            Feedback::Red(params) if params.equilibrium(probability).0 >= params.end_packets() => {
                Some(format!(
                    "the flows need a probability of {probability:.3}, beyond RED's ramp, so there is no equilibrium; raise `max_p` or set `gentle`"
                ))
            }
            Feedback::Red(_) if self.queue_packets >= self.buffer_packets => Some(format!(
                "RED's queue would stand at {:.0} packets, so `buffer` must be well above that",
                self.queue_packets
            )),
            Feedback::Red(_) if self.propagation_s() <= 0.0 => Some(format!(
                "RED's queue would stand at {:.0} packets, which alone take longer than this round trip",
                self.queue_packets
            )),
            Feedback::State(gains, ..) if gains.queue <= 0.0 => Some(
                "`decay` is slower than TCP itself, so a longer queue lowers the probability; raise it"
                    .to_owned(),
            ),
            Feedback::Pid(PidGains { kp: 0.0, ki: 0.0, .. }, _) => {
                Some("with `kp` and `ki` at zero, nothing holds the queue".to_owned())
            }
            _ => None,
        }
    }

    /// That, and where the model does not apply.
    pub fn caveats(&self) -> Vec<String> {
        let mut caveats = Vec::from_iter(self.obstacle());
        if matches!(self.feedback, Feedback::Pid(PidGains { kp, ki: 0.0, .. }, _) if kp > 0.0) {
            caveats.push("with `ki` at zero, the queue settles above its target".to_owned());
        }
        let window = self.feedback.felt(&self.network).window_packets();
        if window < SMALLEST_WINDOW_PACKETS && !matches!(self.feedback, Feedback::Price(..)) {
            caveats.push(format!("each flow's window is {window:.2} packets; below 2, timeouts rule and the model does not apply"));
        }
        caveats
    }
}

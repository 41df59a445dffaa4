//! What each law's own paper says of its gains, to set beside the exact verdict.

use serde::Serialize;

use super::feedback::Feedback;
use super::{Analysis, KimPlant, Model, PidGains, bisect};
use crate::algorithm::AqmConfig;

/// Theorem III.2 of Liu et al. (2005), for Reno.
const LIU_XI_BOUND: f64 = 0.5;

/// One result of a paper's analysis.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each holds just its value")]
pub enum Fact {
    Number(f64),
    Holds(bool),
    List(Vec<f64>),
}

use Fact::{Holds, List, Number};

/// A name, what it means, and the value.
pub type NamedFact = (&'static str, &'static str, Fact);

impl Analysis {
    /// The results that belong to this kind of law.
    pub fn facts(&self) -> Vec<NamedFact> {
        let mut facts = match &self.feedback {
            Feedback::Price(gains, plant) => {
                let (price, price_loop) =
                    (plant.equilibrium_price(&self.network), plant.price_loop(&self.network));
                let excess_packets = if gains.ki > 0.0 { 0.0 } else { price / gains.kp };
                let rtt_s = (self.network.rtt_s + excess_packets / self.network.capacity_pps).min(3600.0);
                let kp_max = if gains.ki > 0.0 { price_loop.kp_max() } else { plant.p_limit(&self.network) };
                return vec![
                    ("price", "The price at equilibrium", Number(price)),
                    ("loop_gain", "B, the fall in rate for each unit of price", Number(price_loop.gain)),
                    ("kp_max", "The largest stable kp, unsampled", Number(kp_max)),
                    (
                        "ki_max",
                        "The largest stable ki at this kp, unsampled",
                        Number(price_loop.ki_max(gains.kp)),
                    ),
                    ("excess_packets", "How far above its target the queue settles", Number(excess_packets)),
                    (
                        "plant_growth_per_s",
                        "How fast a plant's own error grows",
                        Number(plant.growth_per_s(rtt_s, self.network.capacity_pps / self.network.flows)),
                    ),
                ];
            }
            Feedback::Pid(gains, _) if matches!(self.aqm, AqmConfig::Pi(_)) => self.al_hammouri(gains),
            Feedback::Pid(gains, _) => self.park(gains),
            Feedback::Vrc(..) | Feedback::Rem(..) => self.equivalents(),
            Feedback::ERed(params) => {
                let xi = params.exponent_per_packet * self.network.capacity_pps * self.network.rtt_s / 2.0;
                let probability = self.feedback.probability(self.model, &self.network);
                let length =
                    params.min_packets + (probability / params.min_p).ln() / params.exponent_per_packet;
                let factor = self.largest(1.0, |factor| Feedback::ERed(params.steeper(factor)));
                vec![
                    ("xi_at_rtt", "xi, for this round trip", Number(xi)),
                    (
                        "liu_bound_holds",
                        "Liu's bound, xi at most 0.5, which ignores averaging",
                        Holds(xi <= LIU_XI_BOUND + 1e-9),
                    ),
                    (
                        "liu_model_xi_max",
                        "The exact limit in Liu's model, which also ignores it",
                        Number(
                            liu_limit(self.feedback.felt(&self.network).window_packets())
                                / params.utilisation,
                        ),
                    ),
                    ("xi_max", "The largest stable xi", Number(factor * xi)),
                    ("virtual_queue_packets", "The virtual queue at equilibrium", Number(length)),
                ]
            }
            Feedback::Red(params) => {
                let (queue_packets, _) =
                    params.equilibrium(self.feedback.probability(self.model, &self.network));
                vec![("queue_packets", "The queue at equilibrium", Number(queue_packets))]
            }
            Feedback::State(..) => self.kim(),
        };
        facts.push((
            "window_packets",
            "Each flow's window",
            Number(self.feedback.felt(&self.network).window_packets()),
        ));
        facts.push((
            "probability",
            "The probability at equilibrium",
            Number(self.feedback.probability(self.model, &self.network)),
        ));
        facts
    }

    fn al_hammouri(&self, gains: &PidGains) -> Vec<NamedFact> {
        let hollot = self.network.hollot_gains();
        vec![
            ("kp_max", "The largest stable kp", Number(self.kp_max(gains))),
            ("ki_max", "The largest stable ki at this kp", Number(self.ki_max(gains))),
            ("hollot_kp", "Hollot's kp", Number(hollot.kp)),
            ("hollot_ki", "Hollot's ki", Number(hollot.ki)),
        ]
    }

    fn equivalents(&self) -> Vec<NamedFact> {
        let gains = self.feedback.as_pid(self.model, &self.network).unwrap_or_default();
        let mut facts = vec![
            ("kp", "The kp that it amounts to", Number(gains.kp)),
            ("ki", "And the ki", Number(gains.ki)),
        ];
        if gains.kd > 0.0 {
            facts.push(("kd", "And the kd", Number(gains.kd)));
            facts.extend(self.park(&gains));
        }
        facts
    }

    /// The theorem as printed. It replaces the delay by a lag, so it can pass gains that are unstable; and T1, T4
    /// and the lower half of T2 rest on an error, so it can fail gains that are stable.
    fn park(&self, &PidGains { kp, ki, kd }: &PidGains) -> Vec<NamedFact> {
        let ((tau_1, tau_2), rtt_s) = (Model::ConstantRtt.rates(&self.network), self.network.rtt_s);
        let (m, damping) = (1.0 + tau_1 * rtt_s, 2.0 * tau_1 + kd * tau_2);
        let (k_2, spread) = (damping - kp * tau_2 * rtt_s / m, (1.0 - 4.0 / (kp * tau_2)).sqrt());
        let t3 = ki < kp * k_2 / m;
        vec![
            ("t1", "Park's T1, as printed", Holds(kd > 2.0 * (2.0 * rtt_s - tau_1 * m) / (m * tau_2))),
            ("t2", "Park's T2, as printed", Holds(4.0 / tau_2 < kp && kp < m * damping / (tau_2 * rtt_s))),
            ("t3", "Park's T3, which alone decides his approximation", Holds(t3)),
            (
                "t4",
                "Park's T4, as printed",
                Holds(k_2 * (1.0 - spread) / 2.0 * kp < ki && ki < k_2 * (1.0 + spread) / 2.0 * kp),
            ),
        ]
    }

    fn kim(&self) -> Vec<NamedFact> {
        let (Feedback::State(gains, utilisation, _), AqmConfig::StateFeedback(config)) =
            (&self.feedback, &self.aqm)
        else {
            return Vec::new();
        };
        let mut facts = vec![
            ("gain_integral", "The gain on the queue's integral", Number(gains.integral)),
            ("gain_queue", "On the queue", Number(gains.queue)),
            ("gain_rate", "On the excess rate", Number(gains.rate)),
            ("taps", "On past outputs, newest first", List(gains.taps.clone())),
        ];
        if utilisation.is_none() {
            let (plant, decay_per_s) =
                (KimPlant::new(&self.network), config.decay.unwrap_or_default() / self.network.rtt_s);
            let integral = config.integral == Some(true);
            facts.push((
                "lq_weights",
                "The LQ weights that give these poles",
                List(plant.lq_weights(decay_per_s, integral)),
            ));
            let continuous = List(plant.continuous_pd_gains(decay_per_s).into());
            facts.extend((!integral).then_some((
                "kim_pd_gains",
                "Kim's continuous H_P and H_D, corrected",
                continuous,
            )));
        }
        facts
    }
}

/// The γξ at which s² + 2s/W + (2γξ/W)·exp(−s) turns unstable, with time in round trips.
fn liu_limit(window_packets: f64) -> f64 {
    let pole = 2.0 / window_packets;
    let omega = bisect(0.0, std::f64::consts::FRAC_PI_2, 60, |omega| omega * omega.tan() < pole);
    omega * omega.hypot(pole) / pole
}

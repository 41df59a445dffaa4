//! The nonlinear fluid model, with the law's own code wherever it is a sampled one.

use std::time::Duration;

use super::Analysis;
use super::feedback::Feedback;
use crate::Probability;
use crate::algorithm::{Measurement, price};

const STEPS_PER_RTT: f64 = 200.0;
const POINTS: usize = 600;
/// The flows grow by this factor.
const LOAD_STEP: f64 = 1.2;

/// One moment of a step response.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct FluidPoint {
    /// Since the step.
    pub time_s: f64,
    /// The queue that the law controls, real or virtual.
    pub queue_packets: f64,
    /// The probability, or the price.
    pub signal: f64,
}

/// The probability, or the price, for a controlled queue and an arrival rate over some seconds.
type Control = Box<dyn FnMut(f64, f64, f64) -> f64>;

impl Analysis {
    /// From equilibrium, a fifth more flows join.
    ///
    /// Each window follows W′ = 1/R − W·W(t − R)·p(t − R)/(a·R(t − R)), and the queue q′ = NW/R − C.
    pub fn step_response(&self) -> Vec<FluidPoint> {
        let (network, felt) = (self.network, self.feedback.felt(&self.network));
        let plant = if let Feedback::Price(_, plant) = self.feedback { Some(plant) } else { None };
        let settled = plant.map_or(self.feedback.probability(self.model, &network).min(1.0), |plant| {
            plant.equilibrium_price(&network)
        });
        let Some((mut control, mut queue)) = self.control_at(settled) else { return Vec::new() };
        let is_virtual = self.feedback.utilisation().is_some();
        let base_rtt_s =
            if is_virtual { network.rtt_s } else { self.propagation_s().max(0.05 * network.rtt_s) };

        let settling_rtts = 6.0 / (self.verdict().rightmost_root[0].abs() * network.rtt_s);
        let (step_s, steps) =
            (network.rtt_s / STEPS_PER_RTT, (settling_rtts.clamp(40.0, 1000.0) * STEPS_PER_RTT) as usize);
        let (mut window, flows) = (felt.window_packets(), LOAD_STEP * network.flows);
        // Each flow's rate, and the signal, at every step.
        let mut past = vec![(window / network.rtt_s, settled)];
        let mut points = Vec::new();
        for step in 0..steps {
            if step % (steps / POINTS) == 0 {
                points.push(FluidPoint {
                    time_s: step as f64 * step_s,
                    queue_packets: queue,
                    signal: past[step].1,
                });
            }
            let rtt_s = base_rtt_s + if is_virtual { 0.0 } else { queue / felt.capacity_pps };
            let (earlier_pps, earlier_signal) = past[step.saturating_sub((rtt_s / step_s) as usize)];
            window +=
                step_s * (rtt_s.recip() - window * earlier_pps * earlier_signal / self.model.reno_constant());
            window = window.max(0.0);
            let rate_pps =
                plant.map_or(window / rtt_s, |plant| plant.rate_pps(earlier_signal).min(felt.capacity_pps));
            queue = (queue + step_s * (flows * rate_pps - felt.capacity_pps)).max(0.0);
            past.push((rate_pps, control(queue, flows * rate_pps, step_s)));
        }
        points
    }

    /// The law, settled at `signal`, and the queue that goes with that.
    fn control_at(&self, signal: f64) -> Option<(Control, f64)> {
        let capacity_pps = self.network.capacity_pps;
        let averaged = |mut average: f64, weight: f64, curve: Box<dyn Fn(f64) -> f64>| {
            let start = average;
            let control: Control = Box::new(move |queue, rate_pps, step_s| {
                average += (1.0 - (1.0 - weight).powf(rate_pps * step_s)) * (queue - average);
                curve(average)
            });
            Some((control, start))
        };
        let (mut law, sampling) = match (self.feedback.clone(), self.aqm.clone().build(&self.context).ok()?.0)
        {
            (Feedback::Red(params), _) => {
                return averaged(
                    params.equilibrium(signal).0,
                    params.weight,
                    Box::new(move |queue| params.signal_rate(queue)),
                );
            }
            (Feedback::ERed(params), _) => {
                let profile = params.profile();
                let start = profile.length_for(Probability::clamped(signal));
                return averaged(
                    start,
                    params.weight,
                    Box::new(move |queue| profile.probability(queue).get()),
                );
            }
            (_, law) => law.controller?,
        };
        let is_price = sampling.is_price;
        let target_packets = self.context.packets(sampling.target);
        let (is_virtual, felt_pps) =
            (self.feedback.utilisation().is_some(), self.feedback.felt(&self.network).capacity_pps);
        let start = match self.feedback {
            Feedback::Price(gains, _) if gains.ki == 0.0 && gains.kp > 0.0 => {
                target_packets + signal / gains.kp
            }
            _ => target_packets,
        };
        let mut seen = Measurement {
            queue_packets: start,
            target_packets,
            admitted_pps: felt_pps,
            capacity_pps,
            overflow_pps: 0.0,
        };
        let mut output =
            law.resume(&seen, if is_price { price::to_level(signal) } else { Probability::clamped(signal) });
        let start = law.virtual_queue_packets().filter(|_| is_virtual).unwrap_or(start);
        let period_s = self.period_s;
        let (mut elapsed_s, mut arrived) = (0.0, 0.0);
        let control = move |queue: f64, rate_pps: f64, step_s: f64| {
            elapsed_s += step_s;
            arrived += rate_pps * step_s;
            if elapsed_s + step_s / 2.0 >= period_s {
                seen.queue_packets = queue;
                seen.admitted_pps = arrived / elapsed_s;
                output = law.sample(&seen, Duration::from_secs_f64(elapsed_s));
                elapsed_s = 0.0;
                arrived = 0.0;
            }
            if is_price { price::from_level(output) } else { output.get() }
        };
        Some((Box::new(control), start))
    }
}

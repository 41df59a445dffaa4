//! An AQM of one's own on a narrows link, in virtual time: `cargo run -p narrows-aqm --example own_aqm`.

use std::time::Duration;

use narrows_aqm::algorithm::{Aqm, Arrival, Controller, Measurement, Verdict};
use narrows_aqm::{ControlLoop, Instant, Link, LinkConfig, Packet, Probability, Rng};

/// Acts on each packet: signals whenever the queue is above a threshold.
struct Step {
    threshold_packets: f64,
    probability: Probability,
}

impl Aqm for Step {
    fn on_arrival(&mut self, arrival: &Arrival, _rng: &mut Rng) -> Verdict {
        let is_above = arrival.queue_packets >= self.threshold_packets;
        self.probability = if is_above { Probability::ONE } else { Probability::ZERO };
        if is_above { Verdict::Congested } else { Verdict::Pass }
    }

    fn probability(&self) -> Probability {
        self.probability
    }
}

/// Acts each period: a probability in proportion to the queue's excess.
struct Proportional {
    gain_per_packet: f64,
}

impl Controller for Proportional {
    fn sample(&mut self, seen: &Measurement, _elapsed: Duration) -> Probability {
        Probability::clamped(self.gain_per_packet * seen.error_packets())
    }
}

struct Datagram;

impl Packet for Datagram {
    fn len_bytes(&self) -> u32 {
        1000
    }

    fn mark(&mut self) -> bool {
        false
    }
}

/// Offers twice the link's rate for a minute, and gives the mean queue.
fn mean_queue_packets(mut link: Link<Datagram>, mut control: Option<ControlLoop>) -> f64 {
    let (mut now, mut next_sample, mut discard) = (Instant::ZERO, Instant::ZERO, |_, _| {});
    for _ in 0..120_000 {
        now = now + Duration::from_micros(500);
        link.enqueue(now, Datagram, &mut discard);
        while link.release(now, &mut discard).is_some() {}
        if let Some(control) = control.as_mut().filter(|_| next_sample <= now) {
            let probability = control.sample(&link.snapshot(now, &mut discard));
            link.set_probability(probability);
            next_sample = now + control.period();
        }
    }
    link.snapshot(now, &mut discard).queue_integral as f64 / now.as_nanos() as f64
}

fn both_queues() -> Result<[f64; 2], Box<dyn std::error::Error>> {
    let mut config = LinkConfig::default();
    (config.rate, config.packet) = (Some("8mbit".parse()?), Some("1000B".parse()?));
    let step = config.build_with_aqm(1, Step { threshold_packets: 20.0, probability: Probability::ZERO })?;
    let (link, control) = config.build_with_controller(
        1,
        Proportional { gain_per_packet: 0.01 },
        "20p".parse()?,
        "10ms".parse()?,
    )?;
    Ok([mean_queue_packets(step, None), mean_queue_packets(link, Some(control))])
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [step, proportional] = both_queues()?;
    println!("mean queue: {step:.1} packets under the step, {proportional:.1} under proportional control");
    Ok(())
}

#[test]
fn each_law_holds_the_queue_where_it_drops_half() {
    let [step, proportional] = both_queues().unwrap();
    assert!(
        (step - 20.0).abs() < 0.5 && (proportional - (20.0 + 0.5 / 0.01)).abs() < 1.0,
        "{step} {proportional}"
    );
}

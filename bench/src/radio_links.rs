//! Synthetic cellular, satellite and Wi-Fi links, as Mahimahi traces. They are caricatures, not fitted to measurements.

use std::f64::consts::TAU;
use std::fmt::Write;

use narrows_aqm::Rng;

const LENGTH_MS: u32 = 120_000;
/// One opportunity of 1500 bytes each millisecond.
const OPPORTUNITY_MBIT_S: f64 = 12.0;

/// A kind of link.
pub struct RadioLink {
    /// As the tables have it.
    pub name: &'static str,
    /// The round trip to run it with.
    pub rtt_ms: u32,
    rate: Rate,
    /// The link delivers in bursts, with a wait from this range between them. It loses no capacity by that.
    burst_gap_ms: [f64; 2],
    pauses: Option<Pauses>,
}

enum Rate {
    /// Its logarithm wanders about that of the median, with this deviation and time constant.
    Fading { median_mbit_s: f64, deviation: f64, time_constant_ms: f64 },
    /// It is drawn afresh from a range, after each time drawn from another.
    Steps { mbit_s: [f64; 2], lasting_ms: [f64; 2] },
    /// It alternates between two rates, each for a time drawn from its own range.
    Blocked { mbit_s: [f64; 2], lasting_ms: [[f64; 2]; 2] },
}

/// Capacity that is lost.
struct Pauses {
    every_ms: [f64; 2],
    lasting_ms: [f64; 2],
}

/// All of them.
pub const RADIO_LINKS: [RadioLink; 7] = [
    RadioLink {
        name: "cellular-walking",
        rtt_ms: 50,
        rate: Rate::Fading { median_mbit_s: 15.0, deviation: 0.5, time_constant_ms: 2000.0 },
        burst_gap_ms: [1.0, 8.0],
        pauses: None,
    },
    RadioLink {
        name: "cellular-driving",
        rtt_ms: 60,
        rate: Rate::Fading { median_mbit_s: 8.0, deviation: 0.7, time_constant_ms: 700.0 },
        burst_gap_ms: [1.0, 10.0],
        pauses: Some(Pauses { every_ms: [8000.0, 20_000.0], lasting_ms: [50.0, 1500.0] }),
    },
    RadioLink {
        name: "cellular-blocked",
        rtt_ms: 20,
        rate: Rate::Blocked { mbit_s: [60.0, 8.0], lasting_ms: [[1000.0, 7000.0], [200.0, 2000.0]] },
        burst_gap_ms: [1.0, 2.0],
        pauses: None,
    },
    RadioLink {
        name: "satellite-leo",
        rtt_ms: 40,
        rate: Rate::Steps { mbit_s: [25.0, 70.0], lasting_ms: [15_000.0; 2] },
        burst_gap_ms: [1.0, 4.0],
        pauses: Some(Pauses { every_ms: [15_000.0; 2], lasting_ms: [50.0, 150.0] }),
    },
    RadioLink {
        name: "satellite-geo",
        rtt_ms: 600,
        rate: Rate::Steps { mbit_s: [8.0, 14.0], lasting_ms: [10_000.0, 30_000.0] },
        burst_gap_ms: [20.0; 2],
        pauses: None,
    },
    RadioLink {
        name: "wifi-crowded",
        rtt_ms: 20,
        rate: Rate::Steps { mbit_s: [10.0, 50.0], lasting_ms: [100.0, 1000.0] },
        burst_gap_ms: [2.0, 20.0],
        pauses: None,
    },
    RadioLink {
        name: "wifi-scanning",
        rtt_ms: 30,
        rate: Rate::Fading { median_mbit_s: 30.0, deviation: 0.2, time_constant_ms: 500.0 },
        burst_gap_ms: [2.0, 6.0],
        pauses: Some(Pauses { every_ms: [2000.0, 5000.0], lasting_ms: [100.0, 130.0] }),
    },
];

impl RadioLink {
    /// Two minutes of it. The text is the same each time.
    pub fn trace(&self) -> String {
        let mut rng = Rng::new(1);
        let mut rates_mbit_s = self.rate.each_millisecond(&mut rng);
        if let Some(pauses) = &self.pauses {
            pauses.cut_from(&mut rates_mbit_s, &mut rng);
        }
        let mut text = String::new();
        let mut opportunities = 0.0;
        let mut next_burst_ms = 0.0;
        for (time_ms, mbit_s) in (1..=LENGTH_MS).zip(rates_mbit_s) {
            opportunities += mbit_s / OPPORTUNITY_MBIT_S;
            if f64::from(time_ms) < next_burst_ms || mbit_s == 0.0 {
                continue;
            }
            next_burst_ms = f64::from(time_ms) + draw(self.burst_gap_ms, &mut rng).round();
            while opportunities >= 1.0 {
                opportunities -= 1.0;
                _ = writeln!(text, "{time_ms}");
            }
        }
        text
    }
}

impl Rate {
    fn each_millisecond(&self, rng: &mut Rng) -> Vec<f64> {
        let mut rates_mbit_s = Vec::new();
        let mut log_ratio = 0.0;
        for stretch in 0.. {
            let (mbit_s, lasting_ms) = match *self {
                Self::Fading { median_mbit_s, deviation, time_constant_ms } => {
                    let kick = deviation * (2.0 / time_constant_ms).sqrt() * normal(rng);
                    log_ratio += kick - log_ratio / time_constant_ms;
                    (median_mbit_s * f64::exp(log_ratio), 1.0)
                }
                Self::Steps { mbit_s, lasting_ms } => (draw(mbit_s, rng), draw(lasting_ms, rng)),
                Self::Blocked { mbit_s, lasting_ms } => {
                    (mbit_s[stretch % 2], draw(lasting_ms[stretch % 2], rng))
                }
            };
            rates_mbit_s.extend(std::iter::repeat_n(mbit_s, lasting_ms as usize));
            if rates_mbit_s.len() >= LENGTH_MS as usize {
                break;
            }
        }
        rates_mbit_s
    }
}

impl Pauses {
    fn cut_from(&self, rates_mbit_s: &mut [f64], rng: &mut Rng) {
        let mut start_ms = draw(self.every_ms, rng) as usize;
        while let Some(rest) = rates_mbit_s.get_mut(start_ms..) {
            rest.iter_mut().take(draw(self.lasting_ms, rng) as usize).for_each(|mbit_s| *mbit_s = 0.0);
            start_ms += draw(self.every_ms, rng) as usize;
        }
    }
}

fn draw([low, high]: [f64; 2], rng: &mut Rng) -> f64 {
    low + (high - low) * rng.next_unit()
}

/// By Box and Muller's method.
fn normal(rng: &mut Rng) -> f64 {
    (-2.0 * (1.0 - rng.next_unit()).ln()).sqrt() * (TAU * rng.next_unit()).cos()
}

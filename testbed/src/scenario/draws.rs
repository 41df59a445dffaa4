//! Each flow's own round trip, start and stop.

use narrows_aqm::units::Span;

use super::{Flow, Group, Spread};

/// The Park-Miller generator (multiplier 48271), simple enough to repeat in another tool's script.
struct Draws(u64);

impl Draws {
    const MODULUS: u64 = (1 << 31) - 1;

    const MULTIPLIER: u64 = 48_271;
    /// More than the draws of the largest scenario.
    const DRAWS_PER_SEED: u64 = 1_000_003;

    /// Each seed has its own stretch of one sequence. Multiples of one start would be correlated.
    fn new(seed: u64) -> Self {
        let period = Self::MODULUS - 1;
        let mut steps = seed.wrapping_sub(1) % period * Self::DRAWS_PER_SEED % period;
        let (mut state, mut factor) = (123_456_789, Self::MULTIPLIER);
        while steps > 0 {
            state = if steps % 2 == 1 { state * factor % Self::MODULUS } else { state };
            factor = factor * factor % Self::MODULUS;
            steps /= 2;
        }
        Self(state)
    }

    fn next(&mut self, spread: Spread) -> Span {
        self.0 = Self::MULTIPLIER * self.0 % Self::MODULUS;
        spread.at(self.0 as f64 / Self::MODULUS as f64)
    }
}

/// Flow by flow, draws the round trip, then the start, then the stop if that is a range.
pub(super) fn draw(groups: &[Group], duration: Span, seed: u64) -> Vec<Flow> {
    let mut draws = Draws::new(seed);
    let members = groups.iter().enumerate().flat_map(|(position, group)| {
        (0..group.count.unwrap_or(1) as usize).map(move |member| (position, group, member))
    });
    let flow = |(position, group, member): (usize, &Group, usize)| {
        let (rtt, start) =
            (draws.next(group.rtt.unwrap_or_default()), draws.next(group.start.unwrap_or_default()));
        let stops = group.stop.unwrap_or(duration.into());
        let stop = if stops.low == stops.high { stops.low } else { draws.next(stops) }.min(duration);
        Flow {
            group: position,
            traffic: group.traffic(),
            direction: group.direction.unwrap_or_default(),
            rtt,
            start,
            stop,
            member,
        }
    };
    members.map(flow).collect()
}

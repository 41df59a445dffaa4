//! A CoDel-like law of one's own, which acts as packets leave: `cargo run -p narrows-aqm --example own_discipline`.

use std::time::Duration;

use narrows_aqm::algorithm::{Backlog, Decision, Discipline};
use narrows_aqm::{Instant, LinkConfig, Packet, Probability};

const TARGET: Duration = Duration::from_millis(5);
const INTERVAL: Duration = Duration::from_millis(100);

/// Once the delay has stayed above the target for an interval, it signals ever more often until the delay falls.
#[derive(Default)]
struct LittleCoDel {
    next_signal: Option<Instant>,
    signals: u32,
}

impl Discipline for LittleCoDel {
    fn on_departure(&mut self, head: &mut Decision, _queues: &[Backlog]) {
        if head.sojourn() < TARGET {
            *self = Self::default();
            return;
        }
        let due = *self.next_signal.get_or_insert(head.now() + INTERVAL);
        if head.now() >= due {
            // It has no probability for `drop_above` to judge, so it marks whatever it can.
            head.signal(Probability::ZERO);
            self.signals += 1;
            // RFC 8289's control law.
            self.next_signal = Some(due + INTERVAL.div_f64(f64::from(self.signals).sqrt()));
        }
    }

    fn probability(&self, _now: Instant) -> Probability {
        Probability::ZERO
    }
}

#[derive(Clone, Default)]
struct Datagram {
    is_marked: bool,
}

impl Packet for Datagram {
    fn len_bytes(&self) -> u32 {
        1000
    }

    fn mark(&mut self) -> bool {
        self.is_marked = true;
        true
    }
}

/// Queues 400 packets of a millisecond each at once, and gives the numbers of those that were marked.
fn marked_packets() -> Result<Vec<usize>, Box<dyn std::error::Error>> {
    let mut config = LinkConfig::default();
    config.rate = Some("8mbit".parse()?);
    config.buffer = Some("400p".parse()?);
    let mut link = config.build_with_discipline(1, LittleCoDel::default())?;
    let mut discard = |_packet, _reason| {};
    link.enqueue_batch(Instant::ZERO, vec![Datagram::default(); 400], &mut discard);
    let departures = link.release_batch(Instant::ZERO + Duration::from_secs(1), &mut discard);
    Ok(departures.enumerate().filter(|(_, left)| left.packet.is_marked).map(|(number, _)| number).collect())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("marked packets: {:?}", marked_packets()?);
    Ok(())
}

#[test]
fn the_gaps_between_marks_shrink_as_the_square_root() {
    // Packet 5 waits 5 ms. The gaps are then 100, 100, 70.7, 57.7 and 50 ms.
    assert_eq!(marked_packets().unwrap(), [105, 205, 276, 334, 384]);
}

//! A link's state once a period, and the CSV that holds it.

use std::io::{self, Write};

use narrows_aqm::{ControlLoop, Instant, Snapshot};
use serde::{Deserialize, Serialize};

use super::meter::ratio;
use super::tally::Tally;

/// One period on one port. Lengths and the probability are those at its end.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Sample {
    /// The period's end, since the router started.
    pub time_s: f64,
    /// The port that the traffic left by.
    pub port: String,
    /// Packets waiting.
    pub queue_packets: u64,
    /// Their bytes.
    pub queue_bytes: u64,
    /// The AQM's virtual queue, if it keeps one.
    pub virtual_queue_packets: Option<f64>,
    /// The queue that the AQM aims for, if it has a target, in nominal packets.
    pub target_packets: Option<f64>,
    /// The AQM's probability.
    pub probability: f64,
    /// The mean queueing delay of the packets that left, if any did.
    pub delay_mean_ms: Option<f64>,
    /// What the link could have carried, if it has a rate.
    pub rate_mbit_s: Option<f64>,
    /// The rate offered to the queue.
    pub arrival_mbit_s: f64,
    /// The rate carried by the link.
    pub departure_mbit_s: f64,
    /// Packets offered to the queue, with any that the port later refused.
    pub arrived: u64,
    /// Packets that left.
    pub sent: u64,
    /// Packets marked.
    pub marked: u64,
    /// Packets that the AQM dropped.
    pub dropped_aqm: u64,
    /// Packets that found the buffer full.
    pub dropped_overflow: u64,
    /// Packets that the link's `loss` took.
    pub dropped_loss: u64,
    /// Packets lost by the kernel or for want of frames.
    pub unintended_loss: u64,
    /// The link's price, if its AQM sets one.
    pub price: Option<f64>,
    /// Copies that the link made.
    pub duplicated: u64,
    /// Packets in which it flipped a bit.
    pub corrupted: u64,
}

impl Sample {
    /// Adds what only a sampled law knows.
    #[doc(hidden)]
    pub fn with_law(mut self, control: Option<&ControlLoop>, link: &Snapshot) -> Self {
        let law_queue_packets = control.and_then(ControlLoop::virtual_queue_packets);
        self.target_packets =
            control.filter(|_| law_queue_packets.is_none()).map(|control| control.target_packets(link));
        self.virtual_queue_packets = self.virtual_queue_packets.or(law_queue_packets);
        self
    }

    #[doc(hidden)]
    pub fn between(port: &str, ended: Instant, start: &Tally, end: &Tally) -> Self {
        let (from, to) = (&start.link, &end.link);
        // A late worker reports several periods at once, so rates go by its own clock.
        let mbit_s = |bytes: f64| ratio(bytes * 8e3, to.at.nanos_since(from.at) as f64);
        let released = to.counters.sent - from.counters.sent;
        let dropped = to.counters.dropped.since(&from.counters.dropped);
        Self {
            time_s: ended.as_nanos() as f64 / 1e9,
            port: port.to_owned(),
            queue_packets: to.queue_packets,
            queue_bytes: to.queue_bytes,
            virtual_queue_packets: to.virtual_queue_packets,
            target_packets: None,
            price: to.price,
            probability: to.probability.get(),
            delay_mean_ms: (released > 0)
                .then(|| (end.delay_sum_ns - start.delay_sum_ns) as f64 / released as f64 / 1e6),
            // A sleeping worker may have reported nothing new.
            rate_mbit_s: if to.at > from.at {
                end.capacity_bytes_since(start).map(mbit_s)
            } else {
                to.bytes_per_s.map(|rate| rate * 8e-6)
            },
            arrival_mbit_s: mbit_s((to.counters.arrived_bytes - from.counters.arrived_bytes) as f64),
            departure_mbit_s: mbit_s(to.carried_bytes - from.carried_bytes),
            arrived: to.counters.arrived - from.counters.arrived,
            sent: end.sent().saturating_sub(start.sent()),
            marked: to.counters.marked - from.counters.marked,
            dropped_aqm: dropped.aqm,
            dropped_overflow: dropped.overflow,
            dropped_loss: dropped.loss,
            duplicated: to.counters.duplicated - from.counters.duplicated,
            corrupted: to.counters.corrupted - from.counters.corrupted,
            unintended_loss: end.unintended_loss() - start.unintended_loss(),
        }
    }
}

/// `text` for a CSV cell, with a leading `'` if a spreadsheet would otherwise run it as a formula.
pub fn spreadsheet_text(text: &str) -> String {
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']);
    if is_formula { format!("'{text}") } else { text.to_owned() }
}

/// Writes samples as CSV, with a header.
#[derive(Debug)]
pub struct SampleWriter<W: Write>(csv::Writer<W>);

impl<W: Write> SampleWriter<W> {
    /// A writer to `sink`.
    pub fn new(sink: W) -> Self {
        Self(csv::Writer::from_writer(sink))
    }

    /// Writes one row.
    pub fn write(&mut self, mut sample: Sample) -> io::Result<()> {
        sample.port = spreadsheet_text(&sample.port);
        Ok(self.0.serialize(sample)?)
    }

    /// Pushes buffered rows to the sink.
    pub fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_name_stays_text() {
        let mut writer = SampleWriter::new(Vec::new());
        writer.write(Sample { port: "=A1,\"".to_owned(), ..Sample::default() }).unwrap();
        let text = String::from_utf8(writer.0.into_inner().unwrap()).unwrap();
        assert!(text.lines().nth(1).unwrap().starts_with(r#"0.0,"'=A1,""",0,"#), "{text}");
    }

    #[test]
    fn a_period_with_no_news_keeps_the_rate() {
        let mut tally = Tally::default();
        tally.link.bytes_per_s = Some(2.5e6);
        tally.link.capacity_bytes = Some(0.0);
        assert!(
            (Sample::between("a", Instant::ZERO, &tally, &tally).rate_mbit_s.unwrap() - 20.0).abs() < 1e-9
        );
    }
}

//! One CSV row for each packet.

use std::io::{self, Write};
use std::net::IpAddr;

use narrows_aqm::rules::FlowKey;
use narrows_aqm::{DropReason, Instant, Packet};
use rtrb::{Producer, RingBuffer};

use super::{Merged, Outcome, RING_RECORDS};
use crate::datapath::frames::{Frame, Metadata};
use crate::spreadsheet_text;

const COLUMNS: [&str; 11] = [
    "time_s",
    "port",
    "protocol",
    "source",
    "source_port",
    "destination",
    "destination_port",
    "size_bytes",
    "delay_ms",
    "verdict",
    "probability",
];

struct Record {
    flow: Option<FlowKey>,
    size_bytes: u32,
    outcome: Outcome,
    metadata: Metadata,
}

pub(crate) struct Recorder(Producer<(Instant, Record)>);

impl Recorder {
    /// False if there was no room.
    pub fn record(&mut self, now: Instant, frame: &Frame, outcome: Outcome) -> bool {
        self.0
            .push((
                now,
                Record {
                    flow: frame.flow(),
                    size_bytes: frame.len_bytes(),
                    outcome,
                    metadata: frame.metadata(),
                },
            ))
            .is_ok()
    }
}

/// The reading end of a router's packet log.
pub struct PacketLog {
    ports: Vec<String>,
    records: Merged<Record>,
}

impl PacketLog {
    pub(crate) fn new(ports: &[String]) -> (Self, Vec<Recorder>) {
        let (producers, consumers): (Vec<_>, _) = ports.iter().map(|_| RingBuffer::new(RING_RECORDS)).unzip();
        let ports = ports.iter().map(|name| spreadsheet_text(name)).collect();
        (Self { ports, records: Merged(consumers) }, producers.into_iter().map(Recorder).collect())
    }

    /// Writes CSV until the router has stopped. Give it a thread of its own.
    pub fn write(mut self, sink: impl Write) -> io::Result<()> {
        let mut writer = csv::WriterBuilder::new().buffer_capacity(1 << 16).from_writer(sink);
        writer.write_record(COLUMNS)?;
        while let Some((port, time, Record { flow, size_bytes, outcome, metadata })) =
            self.records.next(|| writer.flush())?
        {
            let (verdict, delay_ms) = match outcome {
                Outcome::Sent { delay_ns } => {
                    (if metadata.is_marked() { "marked" } else { "sent" }, Some(delay_ns as f64 / 1e6))
                }
                Outcome::Dropped(DropReason::Overflow) => ("dropped_overflow", None),
                Outcome::Dropped(DropReason::Loss) => ("dropped_loss", None),
                Outcome::Dropped(_) => ("dropped_aqm", None),
                Outcome::Lost => ("lost", None),
            };
            let end = |side: usize| -> (Option<IpAddr>, Option<u16>) {
                (
                    flow.map(|flow| [flow.source, flow.destination][side]),
                    flow.and_then(|flow| Some(flow.ports?[side])),
                )
            };
            writer.serialize((
                time.as_nanos() as f64 / 1e9,
                &self.ports[port],
                flow.map(|flow| flow.protocol),
                end(0),
                end(1),
                size_bytes,
                delay_ms,
                verdict,
                (!matches!(outcome, Outcome::Lost)).then_some(metadata.probability()),
            ))?;
        }
        Ok(())
    }
}

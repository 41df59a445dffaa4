//! The frames that leave, as pcapng.

use std::io::{self, BufWriter, Read, Write};
use std::time::{Duration, SystemTime};

use narrows_aqm::Instant;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use rtrb::{Consumer, Producer, RingBuffer};

use super::{Merged, RING_RECORDS};
use crate::datapath::frames::Frame;
use crate::datapath::packet::finish_checksum;

const RING_BYTES: usize = 16 << 20;

/// Each record is a frame's whole length. As much of it as is kept is in the ring of bytes.
pub(crate) struct Recorder {
    lengths: Producer<(Instant, u32)>,
    bytes: Producer<u8>,
    most_bytes: u32,
    /// A copy of a frame, with the checksum that it would have on a wire.
    finished: Vec<u8>,
}

impl Recorder {
    /// False if there was no room.
    pub fn record(&mut self, now: Instant, frame: &Frame) -> bool {
        let mut bytes = frame.bytes();
        if frame.metadata().is_unfinished() {
            bytes.clone_into(&mut self.finished);
            finish_checksum(&mut self.finished);
            bytes = &self.finished;
        }
        let kept = &bytes[..frame.len_bytes().min(self.most_bytes) as usize];
        !self.lengths.is_full()
            && self.bytes.push_entire_slice(kept).is_ok()
            && self.lengths.push((now, frame.len_bytes())).is_ok()
    }
}

/// The reading end of a router's capture.
pub struct Capture {
    ports: Vec<(String, Consumer<u8>)>,
    lengths: Merged<u32>,
    most_bytes: u32,
    /// When the router started, since 1970.
    epoch: Duration,
}

impl Capture {
    pub(crate) fn new(
        ports: &[String],
        most_bytes: u32,
        started_at: std::time::Instant,
    ) -> (Self, Vec<Recorder>) {
        let epoch = (SystemTime::now() - started_at.elapsed())
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let mut capture = Self { ports: Vec::new(), lengths: Merged(Vec::new()), most_bytes, epoch };
        let recorder = |name: &String| {
            let ((lengths, length_reader), (bytes, byte_reader)) =
                (RingBuffer::new(RING_RECORDS), RingBuffer::new(RING_BYTES));
            capture.ports.push((name.clone(), byte_reader));
            capture.lengths.0.push(length_reader);
            Recorder { lengths, bytes, most_bytes, finished: Vec::with_capacity(u16::MAX.into()) }
        };
        let recorders = ports.iter().map(recorder).collect();
        (capture, recorders)
    }

    /// Writes pcapng, with an interface for each port, until the router has stopped. Give it a thread of its own.
    pub fn write(mut self, sink: impl Write) -> io::Result<()> {
        let mut writer = PcapNgWriter::new(BufWriter::with_capacity(1 << 18, sink)).map_err(system_error)?;
        for (name, _) in &self.ports {
            let mut interface = InterfaceDescriptionBlock::new(DataLink::ETHERNET, self.most_bytes);
            interface.options = vec![
                InterfaceDescriptionOption::IfName(name.into()),
                InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO),
            ];
            writer.write_pcapng_block(interface).map_err(system_error)?;
        }
        let mut bytes = Vec::new();
        while let Some((port, time, original_len)) = self.lengths.next(|| writer.get_mut().flush())? {
            bytes.resize(original_len.min(self.most_bytes) as usize, 0);
            self.ports[port].1.read_exact(&mut bytes)?;
            let packet = EnhancedPacketBlock {
                interface_id: port as u32,
                timestamp: self.epoch + time.since(Instant::ZERO),
                original_len,
                data: bytes.as_slice().into(),
                options: Vec::new(),
            };
            writer.write_pcapng_block(packet).map_err(system_error)?;
        }
        Ok(())
    }
}

fn system_error(error: impl std::error::Error + 'static) -> io::Error {
    crate::error::root_cause(&error)
}

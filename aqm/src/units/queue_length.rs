use std::fmt;
use std::str::FromStr;

use super::size::bytes_in;
use super::span::seconds_in;
use super::{Size, Span, UnitError, split, unknown_unit};

/// A length of queue: `50p`, `64kB`, or a time at the link's rate, `15ms`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum QueueLength {
    /// A number of packets.
    Packets(f64),
    /// A number of bytes.
    Bytes(Size),
    /// What the link sends in this time.
    Time(Span),
}

impl QueueLength {
    /// The length in packets of `packet_bytes`, on a link that sends `capacity_pps` of them a second.
    pub fn packets(self, capacity_pps: f64, packet_bytes: f64) -> f64 {
        match self {
            Self::Packets(packets) => packets,
            Self::Bytes(size) => size.bytes() as f64 / packet_bytes,
            Self::Time(span) => span.seconds() * capacity_pps,
        }
    }
}

impl FromStr for QueueLength {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        const CHOICES: &str = "p (packets), B, kB, MB, or a time such as ms";
        let (number, unit) = split(text, CHOICES)?;
        match unit.as_str() {
            "p" | "pkt" | "pkts" | "packet" | "packets" if number <= 1e9 => Ok(Self::Packets(number)),
            "p" | "pkt" | "pkts" | "packet" | "packets" => {
                Err(UnitError::new(text, "is more than 1e9 packets"))
            }
            unit if bytes_in(unit).is_some() => text.parse().map(Self::Bytes),
            unit if seconds_in(unit).is_some() => text.parse().map(Self::Time),
            unit => Err(unknown_unit(text, unit, CHOICES)),
        }
    }
}

impl fmt::Display for QueueLength {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Packets(packets) => f.pad(&format!("{packets}p")),
            Self::Bytes(size) => size.fmt(f),
            Self::Time(span) => span.fmt(f),
        }
    }
}

//! The values in a rule's conditions.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

use crate::units::{UnitError, serde_as_text};

/// An address, or a prefix such as `10.0.0.0/24`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix(pub(super) IpNet);

impl From<IpAddr> for Prefix {
    fn from(address: IpAddr) -> Self {
        Self(address.into())
    }
}

impl FromStr for Prefix {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let parsed = text.trim().parse().map(Self).or_else(|_| text.trim().parse::<IpAddr>().map(Self::from));
        parsed.map_err(|_| UnitError::new(text, "is not an IP address, or a prefix such as 10.0.0.0/24"))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// `tcp`, `udp`, `icmp`, `icmpv6`, or a protocol's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protocol(pub(super) u8);

const PROTOCOL_NAMES: [(&str, u8); 4] = [("icmp", 1), ("tcp", 6), ("udp", 17), ("icmpv6", 58)];

impl FromStr for Protocol {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let named = PROTOCOL_NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        let number = named.map(|&(_, number)| number).or_else(|| text.trim().parse().ok());
        number
            .map(Self)
            .ok_or_else(|| UnitError::new(text, "is not tcp, udp, icmp, icmpv6 or a number up to 255"))
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match PROTOCOL_NAMES.iter().find(|(_, number)| *number == self.0) {
            Some((name, _)) => f.write_str(name),
            None => self.0.fmt(f),
        }
    }
}

/// A port, or an inclusive range such as `5000..5100`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortRange {
    pub(super) first: u16,
    pub(super) last: u16,
}

impl From<u16> for PortRange {
    fn from(port: u16) -> Self {
        Self { first: port, last: port }
    }
}

impl FromStr for PortRange {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let (first, last) = text.split_once("..").unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => Ok(Self { first, last }),
            _ => Err(UnitError::new(text, "is not a port up to 65535, or a rising range such as 5000..5100")),
        }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.first == self.last { self.first.fmt(f) } else { write!(f, "{}..{}", self.first, self.last) }
    }
}

serde_as_text!(Prefix, Protocol, PortRange);

//! Two hosts with a place for the router between them.

use std::io;
use std::net::Ipv4Addr;

use super::{Links, Namespace};

/// Three namespaces in a row, joined by two veth pairs. Nothing crosses until a router runs.
#[derive(Debug)]
#[non_exhaustive]
pub struct Dumbbell {
    /// The host at the left port.
    pub left: Namespace,
    /// The router's namespace.
    pub middle: Namespace,
    /// The host at the right port.
    pub right: Namespace,
}

impl Dumbbell {
    /// The router's port to the left host.
    pub const LEFT_PORT: &str = "left";
    /// The router's port to the right host.
    pub const RIGHT_PORT: &str = "right";
    /// Each host's own interface.
    pub const HOST_INTERFACE: &str = "wire";
    /// The left host's address, from the range that RFC 2544 keeps for benchmarks.
    pub const LEFT_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
    /// The right host's address.
    pub const RIGHT_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);

    /// Builds the network, with IPv6 off and every offload as the kernel sets it.
    pub fn new(mtu: u32) -> io::Result<Self> {
        let (left, middle, right) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        middle.silence()?;
        let mut ports = Links::of(&middle)?;
        for (host, port, address) in
            [(&left, Self::LEFT_PORT, Self::LEFT_ADDRESS), (&right, Self::RIGHT_PORT, Self::RIGHT_ADDRESS)]
        {
            host.silence()?;
            ports.add_veth(port, Self::HOST_INTERFACE, host)?;
            ports.bring_up(port, mtu)?;
            let mut links = Links::of(host)?;
            links.bring_up("lo", 65_536)?;
            links.bring_up(Self::HOST_INTERFACE, mtu)?;
            links.add_address(Self::HOST_INTERFACE, address.into(), 24)?;
        }
        Ok(Self { left, middle, right })
    }
}

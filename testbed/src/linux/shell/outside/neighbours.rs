//! Tells slirp4netns where the shell's hosts are. They do not answer ARP, and it never forgets.

use std::io;
use std::net::IpAddr;

use etherparse::{ArpHardwareId, ArpOperation, ArpPacket, EtherType, PacketBuilder};

use crate::linux::net::PLAIN_MAC;

const ALL_NODES: [u8; 16] = std::net::Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1).octets();
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;
const OVERRIDE_FLAG: u8 = 0x20;

/// Gratuitous ARP (RFC 5227, section 2.3), or an unsolicited advertisement (RFC 4861, section 7.2.6).
pub(super) fn announcement(address: IpAddr) -> io::Result<Vec<u8>> {
    let mut frame = Vec::new();
    let ethernet = PacketBuilder::ethernet2(PLAIN_MAC, [0xff; 6]);
    match address {
        IpAddr::V4(address) => {
            let own = address.octets();
            let arp = ArpPacket::new(
                ArpHardwareId::ETHERNET,
                EtherType::IPV4,
                ArpOperation::REQUEST,
                &PLAIN_MAC,
                &own,
                &[0; 6],
                &own,
            );
            ethernet.arp(arp.map_err(io::Error::other)?).write(&mut frame)
        }
        IpAddr::V6(address) => {
            let ip = ethernet.ipv6(address.octets(), ALL_NODES, u8::MAX);
            ip.icmpv6_raw(NEIGHBOUR_ADVERTISEMENT, 0, [OVERRIDE_FLAG, 0, 0, 0])
                .write(&mut frame, &address.octets())
        }
    }
    .map_err(io::Error::other)?;
    Ok(frame)
}

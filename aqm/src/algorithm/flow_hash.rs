//! A keyed hash of a packet's flow, so that senders cannot choose to collide.

use std::net::IpAddr;

use siphasher::sip::SipHasher13;

use crate::Packet;
use crate::rules::FlowKey;

/// The protocol, two ports and two IPv6 addresses.
const LONGEST_KEY_BYTES: usize = 1 + 4 + 32;

#[derive(Clone, Copy, Default)]
pub(super) struct FlowHash(pub [u64; 2]);

impl FlowHash {
    /// The same on every machine. All that is not IP is one flow.
    #[inline(always)]
    pub fn of(&self, packet: &dyn Packet) -> u64 {
        match packet.ipv4_flow_bytes() {
            // With its length known, the hash has no loops.
            Some(bytes) => self.hasher().hash(&bytes),
            None => packet.flow().map_or(0, |flow| self.of_key(flow)),
        }
    }

    fn of_key(&self, flow: FlowKey) -> u64 {
        let [from, to] = flow.ports.unwrap_or_default().map(u16::to_be_bytes);
        let mut bytes = [0; LONGEST_KEY_BYTES];
        let mut length = 0;
        let mut append = |octets: &[u8]| {
            bytes[length..][..octets.len()].copy_from_slice(octets);
            length += octets.len();
        };
        append(&[flow.protocol, from[0], from[1], to[0], to[1]]);
        for address in [flow.source, flow.destination] {
            match address {
                IpAddr::V4(address) => append(&address.octets()),
                IpAddr::V6(address) => append(&address.octets()),
            }
        }
        self.hasher().hash(&bytes[..length])
    }

    #[inline(always)]
    fn hasher(&self) -> SipHasher13 {
        SipHasher13::new_with_keys(self.0[0], self.0[1])
    }
}

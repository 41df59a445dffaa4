//! A keyed hash of a packet's flow, so that senders cannot choose to collide.

use std::net::IpAddr;

use siphasher::sip::SipHasher13;

use crate::Packet;

#[derive(Clone, Copy, Default)]
pub(super) struct FlowHash(pub [u64; 2]);

impl FlowHash {
    /// The same on every machine. All that is not IP is one flow.
    pub fn of(&self, packet: &dyn Packet) -> u64 {
        let Some(flow) = packet.flow() else { return 0 };
        let [from, to] = flow.ports.unwrap_or_default().map(u16::to_be_bytes);
        let mut bytes = [0; 37];
        bytes[..5].copy_from_slice(&[flow.protocol, from[0], from[1], to[0], to[1]]);
        let mut length = 5;
        let mut append = |octets: &[u8]| {
            bytes[length..][..octets.len()].copy_from_slice(octets);
            length += octets.len();
        };
        for address in [flow.source, flow.destination] {
            match address {
                IpAddr::V4(address) => append(&address.octets()),
                IpAddr::V6(address) => append(&address.octets()),
            }
        }
        SipHasher13::new_with_keys(self.0[0], self.0[1]).hash(&bytes[..length])
    }
}

//! A keyed hash of a packet's flow, so that senders cannot choose to collide.

use std::hash::Hasher;
use std::net::IpAddr;

use siphasher::sip::SipHasher13;

use crate::Packet;
use crate::rules::FlowKey;

#[derive(Clone, Copy, Default)]
pub(super) struct FlowHash(pub [u64; 2]);

impl FlowHash {
    /// The same on every machine. All that is not IP is one flow.
    #[inline(always)]
    pub fn of(&self, packet: &dyn Packet) -> u64 {
        match packet.ipv4_flow_bytes() {
            Some(bytes) => self.of_ipv4(&bytes),
            None => packet.flow().map_or(0, |flow| self.of_key(flow)),
        }
    }

    /// As the only caller of `hash`, this has it inlined for one length, with no loops.
    #[inline(never)]
    fn of_ipv4(&self, bytes: &[u8; 13]) -> u64 {
        self.hasher().hash(bytes)
    }

    fn of_key(&self, flow: FlowKey) -> u64 {
        let [from, to] = flow.ports.unwrap_or_default().map(u16::to_be_bytes);
        let prefix = [flow.protocol, from[0], from[1], to[0], to[1]];
        if let (IpAddr::V4(source), IpAddr::V4(destination)) = (flow.source, flow.destination) {
            let mut bytes = [0; 13];
            bytes[..5].copy_from_slice(&prefix);
            bytes[5..9].copy_from_slice(&source.octets());
            bytes[9..].copy_from_slice(&destination.octets());
            return self.of_ipv4(&bytes);
        }
        let mut hasher = self.hasher();
        hasher.write(&prefix);
        for address in [flow.source, flow.destination] {
            match address {
                IpAddr::V4(address) => hasher.write(&address.octets()),
                IpAddr::V6(address) => hasher.write(&address.octets()),
            }
        }
        hasher.finish()
    }

    #[inline(always)]
    fn hasher(&self) -> SipHasher13 {
        SipHasher13::new_with_keys(self.0[0], self.0[1])
    }
}

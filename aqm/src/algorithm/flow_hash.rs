//! A keyed hash of a packet's flow, so that senders cannot choose to collide.

use std::hash::Hasher;
use std::net::IpAddr;

use siphasher::sip::SipHasher13;

use crate::Packet;
use crate::rules::FlowKey;

const PREFIX_BYTES: usize = 5;

#[derive(Clone, Copy, Default)]
pub(super) struct FlowHash(pub [u64; 2]);

impl FlowHash {
    /// The same on every machine. All that is not IP is one flow.
    #[inline(always)]
    pub fn of(&self, packet: &dyn Packet) -> u64 {
        let Some(flow) = packet.flow() else { return 0 };
        let (IpAddr::V4(source), IpAddr::V4(destination)) = (flow.source, flow.destination) else {
            return self.of_any(&flow);
        };
        // With its length known, the hash has no loops.
        let mut bytes = [0; PREFIX_BYTES + 8];
        bytes[..PREFIX_BYTES].copy_from_slice(&prefix(&flow));
        bytes[PREFIX_BYTES..][..4].copy_from_slice(&source.octets());
        bytes[PREFIX_BYTES + 4..].copy_from_slice(&destination.octets());
        self.hasher().hash(&bytes)
    }

    fn of_any(&self, flow: &FlowKey) -> u64 {
        let mut hasher = self.hasher();
        hasher.write(&prefix(flow));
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

/// The protocol and the ports.
#[inline(always)]
fn prefix(flow: &FlowKey) -> [u8; PREFIX_BYTES] {
    let [from, to] = flow.ports.unwrap_or_default().map(u16::to_be_bytes);
    [flow.protocol, from[0], from[1], to[0], to[1]]
}

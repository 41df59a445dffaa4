//! A shell's addresses.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use nix::ifaddrs::getifaddrs;

/// Two /24s of 198.18.0.0/16, which RFC 2544 keeps for benchmarks: one for the hosts, and the next for slirp4netns.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Addresses {
    /// The first one's third byte, which is even.
    block: u8,
}

impl Addresses {
    /// Those that hide nothing which this process can reach, such as a shell around it.
    pub fn unused_here() -> io::Result<Self> {
        Ok(Self::after(getifaddrs()?.filter_map(|entry| Some(entry.address?.as_sockaddr_in()?.ip()))))
    }

    /// It goes above them, since a shell further out has lower ones that are not seen here.
    fn after(taken: impl Iterator<Item = Ipv4Addr>) -> Self {
        let block_of = |address: Ipv4Addr| match address.octets() {
            [198, 18, third, _] => Some(third & !1),
            _ => None,
        };
        let blocks = Vec::from_iter(taken.filter_map(block_of));
        let above = blocks.iter().max().and_then(|highest| highest.checked_add(2));
        let lowest_free = || (0..=254).step_by(2).find(|block| !blocks.contains(block));
        Self { block: above.or_else(lowest_free).unwrap_or_default() }
    }

    /// The near host's and the far one's.
    pub fn ipv4(self) -> [Ipv4Addr; 2] {
        [1, 2].map(|host| Ipv4Addr::new(198, 18, self.block, host))
    }

    /// Likewise, from a unique local prefix (RFC 4193).
    pub fn ipv6(self) -> [Ipv6Addr; 2] {
        [1, 2].map(|host| Ipv6Addr::new(0xfd6e, 0x6172, 0x7277, self.block.into(), 0, 0, 0, host))
    }

    pub fn is_near(self, address: IpAddr) -> bool {
        address == self.ipv4()[0] || address == self.ipv6()[0]
    }

    pub fn outside_network(self) -> String {
        format!("{}/24", self.outside(0).0)
    }

    /// What slirp4netns takes for the real host's loopback addresses.
    pub fn outside_host(self) -> (Ipv4Addr, Ipv6Addr) {
        self.outside(2)
    }

    /// And for the real host's first name server of each version.
    pub fn outside_resolver(self) -> (Ipv4Addr, Ipv6Addr) {
        self.outside(3)
    }

    fn outside(self, host: u8) -> (Ipv4Addr, Ipv6Addr) {
        (Ipv4Addr::new(198, 18, self.block + 1, host), Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, host.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_keeps_clear_of_the_addresses_around_it() {
        let block = |taken: &[&str]| Addresses::after(taken.iter().map(|text| text.parse().unwrap())).block;
        assert_eq!(block(&["127.0.0.1", "198.19.0.1"]), 0);
        assert_eq!(block(&["198.18.2.1"]), 4);
        assert_eq!(block(&["198.18.1.9", "198.18.255.1"]), 2);
    }
}

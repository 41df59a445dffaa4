//! A shell's network.

use std::io;
use std::net::IpAddr;
use std::os::unix::net::UnixDatagram;

use narrows_router::RouterConfig;

use super::Shell;
use super::addresses::Addresses;
use super::outside::Outside;
use crate::linux::lab::{CoreClaim, LabError};
use crate::linux::net::{Dumbbell, Links, Namespace};

/// RFC 8200, section 5.
const LEAST_IPV6_MTU: u32 = 1280;

pub(super) struct Site {
    pub network: Dumbbell,
    pub addresses: Addresses,
    /// Whether the link carries IPv6.
    pub has_ipv6: bool,
    pub mtu: u32,
    pub outside: Option<Outside>,
    /// They keep a shell inside this one off the cores that are taken.
    _core_locks: Vec<UnixDatagram>,
}

impl Site {
    pub fn build(shell: &Shell, config: &RouterConfig, claim: &CoreClaim) -> Result<Self, LabError> {
        let addresses = if shell.outside { Addresses::unused_here()? } else { Addresses::default() };
        let network =
            Dumbbell::for_experiments(config, addresses.ipv4(), &claim.cores, shell.uses_offloads())?;
        let mtu = Dumbbell::mtu_for(config);
        let mut has_ipv6 = mtu >= LEAST_IPV6_MTU;
        for (host, address) in [&network.left, &network.right].into_iter().zip(addresses.ipv6()) {
            host.set_sysctl("ipv4/tcp_ecn", if shell.ecn { "1" } else { "2" })?;
            host.admit_caller()?;
            match host.set_sysctl("ipv6/conf/lo/disable_ipv6", "0") {
                Err(error) if error.kind() == io::ErrorKind::NotFound => has_ipv6 = false,
                outcome => outcome?,
            }
            // For the interfaces that the command makes.
            let _ = host.set_sysctl("ipv6/conf/default/disable_ipv6", "0");
            if has_ipv6 {
                enable_quiet_ipv6(host, Dumbbell::HOST_INTERFACE)?;
                Links::of(host)?.add_address(Dumbbell::HOST_INTERFACE, address.into(), 64)?;
            }
        }
        let _core_locks = claim.repeat_in(&network.left)?;
        let mut site = Self { network, addresses, has_ipv6, mtu, outside: None, _core_locks };
        site.outside = shell.outside.then(|| Outside::open(&site)).transpose()?;
        Ok(site)
    }

    /// The near one and the far one.
    pub fn hosts(&self) -> [&Namespace; 2] {
        [&self.network.left, &self.network.right]
    }

    /// Their addresses, for each version of IP that the link carries.
    pub fn address_pairs(&self) -> Vec<[IpAddr; 2]> {
        let ipv6 = self.has_ipv6.then(|| self.addresses.ipv6().map(IpAddr::from));
        [self.addresses.ipv4().map(IpAddr::from)].into_iter().chain(ipv6).collect()
    }
}

/// Without a link-local address, an interface asks for no routers.
pub(super) fn enable_quiet_ipv6(host: &Namespace, interface: &str) -> io::Result<()> {
    host.set_sysctl(&format!("ipv6/conf/{interface}/addr_gen_mode"), "1")?;
    host.set_sysctl(&format!("ipv6/conf/{interface}/accept_ra"), "0")?;
    host.set_sysctl(&format!("ipv6/conf/{interface}/disable_ipv6"), "0")
}

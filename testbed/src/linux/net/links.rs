//! Sets up one namespace's interfaces.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};

use narrows_router::netlink::Netlink;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};

use super::Namespace;
use super::routes::family_of;

pub(crate) const PLAIN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

/// The interfaces of one namespace.
#[derive(Debug)]
pub struct Links(pub(super) Netlink);

impl Links {
    /// The interfaces of `namespace`.
    pub fn of(namespace: &Namespace) -> io::Result<Self> {
        namespace.run(|| Netlink::open(libc::NETLINK_ROUTE)).map(Self)
    }

    /// Makes the veth `name` here, with its other end `peer` in `peer_namespace`.
    pub fn add_veth(&mut self, name: &str, peer: &str, peer_namespace: &Namespace) -> io::Result<()> {
        let mut far_end = named(peer);
        far_end.attributes.push(LinkAttribute::NetNsFd(peer_namespace.as_fd().as_raw_fd()));
        let kind =
            vec![LinkInfo::Kind(InfoKind::Veth), LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(far_end)))];
        let mut near_end = named(name);
        near_end.attributes.push(LinkAttribute::LinkInfo(kind));
        self.create(RouteNetlinkMessage::NewLink(near_end))
    }

    /// Gives `namespace` an interface of its own on the wire of `lower`, which stays as it is.
    pub(crate) fn add_macvlan(
        &mut self,
        lower: &str,
        name: &str,
        mac: [u8; 6],
        namespace: &Namespace,
    ) -> io::Result<()> {
        let mut link = named(name);
        link.attributes.extend([
            LinkAttribute::Link(self.get(lower)?.header.index),
            LinkAttribute::Address(mac.into()),
            LinkAttribute::NetNsFd(namespace.as_fd().as_raw_fd()),
            LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::MacVlan)]),
        ]);
        self.create(RouteNetlinkMessage::NewLink(link))
    }

    pub(crate) fn delete(&mut self, name: &str) -> io::Result<()> {
        self.0.request(RouteNetlinkMessage::DelLink(named(name)), 0).map(drop)
    }

    /// An interface's MTU, if it is up.
    pub(crate) fn mtu_if_up(&mut self, name: &str) -> io::Result<Option<u32>> {
        let link = self.get(name)?;
        let mtu = link
            .attributes
            .iter()
            .find_map(|attribute| if let LinkAttribute::Mtu(mtu) = attribute { Some(*mtu) } else { None });
        Ok(mtu.filter(|_| link.header.flags.contains(LinkFlags::Up)))
    }

    /// Sets an interface's MTU and brings it up.
    pub fn bring_up(&mut self, name: &str, mtu: u32) -> io::Result<()> {
        let mut link = named(name);
        link.header.flags = LinkFlags::Up;
        link.header.change_mask = LinkFlags::Up;
        link.attributes.push(LinkAttribute::Mtu(mtu));
        self.0.request(RouteNetlinkMessage::SetLink(link), 0).map(drop)
    }

    /// Makes an interface send single segments and no ARP, which an AQM could drop. Without ARP it
    /// addresses frames to itself, so all such interfaces share one address.
    pub fn make_plain(&mut self, name: &str) -> io::Result<()> {
        self.stop_arp(name)?;
        self.stop_merging(name)
    }

    pub(crate) fn stop_merging(&mut self, name: &str) -> io::Result<()> {
        let mut link = named(name);
        link.attributes.push(LinkAttribute::GsoMaxSegs(1));
        self.0.request(RouteNetlinkMessage::SetLink(link), 0).map(drop)
    }

    /// Like [`make_plain`](Self::make_plain), but leaves its offloads on.
    pub(crate) fn stop_arp(&mut self, name: &str) -> io::Result<()> {
        let mut link = named(name);
        link.header.flags = LinkFlags::Noarp;
        link.header.change_mask = LinkFlags::Noarp;
        link.attributes.push(LinkAttribute::Address(PLAIN_MAC.into()));
        self.0.request(RouteNetlinkMessage::SetLink(link), 0).map(drop)
    }

    /// Gives an interface an address that is usable at once.
    pub fn add_address(&mut self, name: &str, address: IpAddr, prefix_bits: u8) -> io::Result<()> {
        let mut message = AddressMessage::default();
        message.header.family = family_of(address);
        message.header.prefix_len = prefix_bits;
        message.header.flags = AddressHeaderFlags::Nodad;
        message.header.index = self.get(name)?.header.index;
        message.attributes = vec![AddressAttribute::Local(address), AddressAttribute::Address(address)];
        self.create(RouteNetlinkMessage::NewAddress(message))
    }

    /// The kernel's count of the packets that an interface has received.
    pub fn received_packets(&mut self, name: &str) -> io::Result<u64> {
        let count = self.get(name)?.attributes.into_iter().find_map(|attribute| match attribute {
            LinkAttribute::Stats64(counters) => Some(counters.rx_packets),
            _ => None,
        });
        count.ok_or_else(|| io::Error::other(format!("{name} has no counters")))
    }

    pub(crate) fn mac(&mut self, name: &str) -> io::Result<[u8; 6]> {
        let mac = self.get(name)?.attributes.into_iter().find_map(|attribute| match attribute {
            LinkAttribute::Address(address) => address.try_into().ok(),
            _ => None,
        });
        mac.ok_or_else(|| io::Error::other(format!("{name} is not Ethernet")))
    }

    pub(super) fn get(&mut self, name: &str) -> io::Result<LinkMessage> {
        match self.0.request(RouteNetlinkMessage::GetLink(named(name)), 0)?.pop() {
            Some(RouteNetlinkMessage::NewLink(link)) => Ok(link),
            _ => Err(io::ErrorKind::NotFound.into()),
        }
    }
}

fn named(name: &str) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.attributes.push(LinkAttribute::IfName(name.to_owned()));
    link
}

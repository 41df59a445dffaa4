//! What the kernel says of an interface, and whether it can be a port.

use std::io;

use narrows_formats::budget::{LARGEST_MTU, LARGEST_PLAIN_MTU};
use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::address::{AddressMessage, AddressScope};
use netlink_packet_route::link::{
    InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use crate::RouterError;
use crate::io::netlink::Netlink;

#[derive(Clone, Debug, Default)]
pub(crate) struct Interface {
    pub name: String,
    pub index: u32,
    pub mtu: u32,
    pub mac: [u8; 6],
    pub is_ethernet: bool,
    pub is_up: bool,
    pub has_carrier: bool,
    /// Whether the host has an IPv4 address here, and an IPv6 one, beyond link-local. Only [`list`] looks.
    pub has_address: [bool; 2],
    /// `None` for hardware.
    pub kind: Option<InfoKind>,
    /// For a veth: its peer's index, and the id of the peer's namespace if that is another.
    peer: (u32, Option<i32>),
    /// The most segments that it sends as one packet.
    most_segments: u32,
    master_index: Option<u32>,
    /// An attached program's id, and the word by which `ip link` names its mode.
    pub xdp_program: Option<(u32, &'static str)>,
    /// Its device's name on its bus, since Linux 5.16.
    pub parent_device: Option<String>,
    pub received: ReceiveCounts,
}

/// Part of `struct rtnl_link_stats64`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ReceiveCounts {
    pub packets: u64,
    pub dropped: u64,
    pub errors: u64,
    pub length_errors: u64,
    pub fifo_errors: u64,
    pub missed_errors: u64,
}

impl Interface {
    /// Finds the interface `name`, and checks that it can be a port.
    pub fn for_port(name: &str) -> Result<Self, RouterError> {
        let all = list().map_err(RouterError::system("list the interfaces"))?;
        let found = Self::among(&all, name)?;
        found.obstacles(&all).into_iter().next().map_or_else(|| Ok(found.clone()), Err)
    }

    pub fn among<'a>(all: &'a [Self], name: &str) -> Result<&'a Self, RouterError> {
        all.iter().find(|interface| interface.name == name).ok_or_else(|| RouterError::NoSuchInterface {
            name: name.to_owned(),
            present: all.iter().map(|interface| interface.name.clone()).collect(),
        })
    }

    /// The interface `name`, if there is one.
    pub fn named(name: &str) -> io::Result<Option<Self>> {
        let mut query = LinkMessage::default();
        query.attributes.push(LinkAttribute::IfName(name.to_owned()));
        match ask(query) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            outcome => outcome,
        }
    }

    /// Everything that keeps this from being a port.
    pub fn obstacles(&self, all: &[Self]) -> Vec<RouterError> {
        let name = || self.name.clone();
        if !self.is_ethernet {
            return vec![RouterError::NotEthernet { name: name() }];
        }
        let master = all.iter().find(|other| Some(other.index) == self.master_index);
        let found = [
            master.map(|master| RouterError::Enslaved { name: name(), master: master.name.clone() }),
            self.xdp_program.map(|(id, keyword)| RouterError::ForeignProgram { name: name(), id, keyword }),
            (!self.is_up).then(|| RouterError::InterfaceDown { name: name() }),
            (self.mtu > LARGEST_MTU).then(|| self.mtu_above(LARGEST_MTU)),
        ];
        found.into_iter().flatten().collect()
    }

    pub fn mtu_above(&self, most: u32) -> RouterError {
        RouterError::MtuTooLarge { name: self.name.clone(), mtu: self.mtu, most }
    }

    #[cfg(test)]
    pub fn hardware(name: &str, mtu: u32) -> Self {
        Self { name: name.to_owned(), mtu, ..Self::default() }
    }

    /// A NIC, real or emulated.
    pub fn is_hardware(&self) -> bool {
        self.kind.is_none()
    }

    pub fn is_jumbo(&self) -> bool {
        self.mtu > LARGEST_PLAIN_MTU
    }

    pub fn is_tap(&self) -> bool {
        self.kind == Some(InfoKind::Tun)
    }

    pub fn is_veth(&self) -> bool {
        self.kind == Some(InfoKind::Veth)
    }

    /// A veth's other end, if this user may look there.
    pub fn peer(&self) -> Option<Self> {
        let mut query = LinkMessage::default();
        query.header.index = self.peer.0;
        query.attributes.extend(self.peer.1.map(LinkAttribute::IfNetnsId));
        self.is_veth().then(|| ask(query).ok())??
    }

    /// Whether this is a veth whose peer is known never to merge segments.
    pub fn receives_single_segments(&self) -> bool {
        self.peer().is_some_and(|peer| peer.most_segments == 1)
    }

    fn from_message(link: LinkMessage) -> Self {
        let mut interface = Self {
            index: link.header.index,
            is_ethernet: link.header.link_layer_type == LinkLayerType::Ether,
            is_up: link.header.flags.contains(LinkFlags::Up),
            has_carrier: link.header.flags.contains(LinkFlags::LowerUp),
            ..Self::default()
        };
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::LinkInfo(details) => interface.kind = details.into_iter().find_map(kind),
                LinkAttribute::Address(mac) => interface.mac = mac.try_into().unwrap_or_default(),
                LinkAttribute::Link(index) => interface.peer.0 = index,
                LinkAttribute::LinkNetNsId(id) => interface.peer.1 = Some(id),
                LinkAttribute::GsoMaxSegs(count) => interface.most_segments = count,
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
                LinkAttribute::Controller(index) => interface.master_index = Some(index),
                LinkAttribute::Xdp(details) => interface.xdp_program = details.iter().find_map(xdp_program),
                LinkAttribute::ParentDevName(name) => interface.parent_device = Some(name),
                LinkAttribute::Stats64(counts) => {
                    interface.received = ReceiveCounts {
                        packets: counts.rx_packets,
                        dropped: counts.rx_dropped,
                        errors: counts.rx_errors,
                        length_errors: counts.rx_length_errors,
                        fifo_errors: counts.rx_fifo_errors,
                        missed_errors: counts.rx_missed_errors,
                    }
                }
                _ => {}
            }
        }
        interface
    }
}

fn ask(query: LinkMessage) -> io::Result<Option<Interface>> {
    Ok(match Netlink::open(libc::NETLINK_ROUTE)?.request(RouteNetlinkMessage::GetLink(query), 0)?.pop() {
        Some(RouteNetlinkMessage::NewLink(link)) => Some(Interface::from_message(link)),
        _ => None,
    })
}

fn kind(detail: LinkInfo) -> Option<InfoKind> {
    if let LinkInfo::Kind(kind) = detail { Some(kind) } else { None }
}

fn xdp_program(detail: &LinkXdp) -> Option<(u32, &'static str)> {
    match *detail {
        LinkXdp::DrvProgId(id) => Some((id, "xdpdrv")),
        LinkXdp::SkbProgId(id) => Some((id, "xdpgeneric")),
        LinkXdp::HwProgId(id) => Some((id, "xdpoffload")),
        _ => None,
    }
}

pub(crate) fn list() -> io::Result<Vec<Interface>> {
    let mut netlink = Netlink::open(libc::NETLINK_ROUTE)?;
    let links = netlink.request(RouteNetlinkMessage::GetLink(LinkMessage::default()), NLM_F_DUMP)?;
    let addresses =
        netlink.request(RouteNetlinkMessage::GetAddress(AddressMessage::default()), NLM_F_DUMP)?;
    let has_address = |index| {
        [AddressFamily::Inet, AddressFamily::Inet6].map(|family| {
            addresses.iter().any(|reply| {
                matches!(reply, RouteNetlinkMessage::NewAddress(AddressMessage { header, .. })
                    if (header.index, header.family, header.scope) == (index, family, AddressScope::Universe))
            })
        })
    };
    let interfaces = links.into_iter().filter_map(|reply| match reply {
        RouteNetlinkMessage::NewLink(link) => {
            Some(Interface { has_address: has_address(link.header.index), ..Interface::from_message(link) })
        }
        _ => None,
    });
    Ok(interfaces.collect())
}

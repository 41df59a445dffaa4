//! What the kernel says of an interface, and whether it can be a port.

use std::io;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::address::{AddressMessage, AddressScope};
use netlink_packet_route::link::{
    InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
};

use crate::RouterError;
use crate::netlink::Netlink;

#[derive(Clone, Debug, Default)]
pub(crate) struct Interface {
    pub name: String,
    pub index: u32,
    pub mtu: u32,
    has_carrier: bool,
    /// Whether the host has an address here, beyond a link-local one.
    has_address: bool,
    is_veth: bool,
    /// For a veth: its peer's index, and the id of the peer's namespace if that is another.
    peer: (u32, Option<i32>),
    /// The most segments that it sends as one packet.
    most_segments: u32,
    is_ethernet: bool,
    is_up: bool,
    master_index: Option<u32>,
    /// An attached program's id, and the word by which `ip link` names its mode.
    xdp_program: Option<(u32, &'static str)>,
}

impl Interface {
    /// Finds the interface `name`, and checks that it can be a port.
    pub fn for_port(name: &str) -> Result<Self, RouterError> {
        let all = list().map_err(RouterError::system("list the interfaces"))?;
        let name = name.to_owned();
        let Some(found) = all.iter().find(|interface| interface.name == name) else {
            let present = all.into_iter().map(|interface| interface.name).collect();
            return Err(RouterError::NoSuchInterface { name, present });
        };
        if !found.is_ethernet {
            return Err(RouterError::NotEthernet { name });
        }
        if let Some(master) = all.iter().find(|other| Some(other.index) == found.master_index) {
            return Err(RouterError::Enslaved { name, master: master.name.clone() });
        }
        if let Some((id, keyword)) = found.xdp_program {
            return Err(RouterError::ForeignProgram { name, id, keyword });
        }
        if !found.is_up {
            return Err(RouterError::InterfaceDown { name });
        }
        Ok(found.clone())
    }

    /// What may surprise someone who bridges these.
    pub fn warnings(ports: &[Self]) -> Vec<String> {
        let mut warnings = Vec::new();
        for Self { name, has_carrier, has_address, .. } in ports {
            if !has_carrier {
                warnings.push(format!(
                    "`{name}` has no carrier, so what leaves by it is lost; bring up its far end"
                ));
            }
            if *has_address {
                warnings.push(format!("`{name}` has an IP address, but the router takes its traffic; move it to another interface"));
            }
        }
        if let [Self { mtu: first, .. }, Self { mtu: second, .. }] = ports
            && first != second
        {
            warnings.push(format!(
                "the ports' MTUs differ ({first} and {second}), and a bridge cannot fragment; make them equal"
            ));
        }
        warnings
    }

    /// Whether this is a veth whose peer is known never to merge segments.
    pub fn receives_single_segments(&self) -> bool {
        let mut query = LinkMessage::default();
        query.header.index = self.peer.0;
        query.attributes.extend(self.peer.1.map(LinkAttribute::IfNetnsId));
        let ask = || Netlink::open(libc::NETLINK_ROUTE)?.request(RouteNetlinkMessage::GetLink(query), 0);
        self.is_veth
            && match ask().ok().and_then(|mut replies| replies.pop()) {
                Some(RouteNetlinkMessage::NewLink(peer)) => Self::from_message(peer).most_segments == 1,
                _ => false,
            }
    }

    pub fn still_exists(&self) -> bool {
        // For an unknown index this gives an error in some versions of nix, and no name in others.
        nix::net::if_::if_indextoname(self.index).is_ok_and(|name| !name.is_empty())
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
                LinkAttribute::LinkInfo(details) => {
                    interface.is_veth = details.contains(&LinkInfo::Kind(InfoKind::Veth))
                }
                LinkAttribute::Link(index) => interface.peer.0 = index,
                LinkAttribute::LinkNetNsId(id) => interface.peer.1 = Some(id),
                LinkAttribute::GsoMaxSegs(count) => interface.most_segments = count,
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
                LinkAttribute::Controller(index) => interface.master_index = Some(index),
                LinkAttribute::Xdp(details) => interface.xdp_program = details.iter().find_map(xdp_program),
                _ => {}
            }
        }
        interface
    }
}

fn xdp_program(detail: &LinkXdp) -> Option<(u32, &'static str)> {
    match *detail {
        LinkXdp::DrvProgId(id) => Some((id, "xdpdrv")),
        LinkXdp::SkbProgId(id) => Some((id, "xdpgeneric")),
        LinkXdp::HwProgId(id) => Some((id, "xdpoffload")),
        _ => None,
    }
}

fn list() -> io::Result<Vec<Interface>> {
    let mut netlink = Netlink::open(libc::NETLINK_ROUTE)?;
    let links = netlink.request(RouteNetlinkMessage::GetLink(LinkMessage::default()), NLM_F_DUMP)?;
    let addresses =
        netlink.request(RouteNetlinkMessage::GetAddress(AddressMessage::default()), NLM_F_DUMP)?;
    let has_address = |index| {
        addresses.iter().any(|reply| {
            matches!(reply, RouteNetlinkMessage::NewAddress(address)
                if address.header.index == index && address.header.scope == AddressScope::Universe)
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

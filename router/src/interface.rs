//! What the kernel says of an interface, and whether it can be a port.

use std::io;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::address::{AddressMessage, AddressScope};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage, LinkXdp};

use crate::RouterError;
use crate::netlink::Netlink;

#[derive(Clone, Debug, Default)]
pub(crate) struct Interface {
    pub name: String,
    pub index: u32,
    pub mtu: u32,
    pub has_carrier: bool,
    /// Whether the host has an address here, beyond a link-local one.
    pub has_address: bool,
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

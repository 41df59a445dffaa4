//! Keeps the kernel checking its neighbours.
//!
//! The XDP program's lookup does not count as using one. Left alone, a stale entry would never be probed,
//! and a machine that came back with another MAC would never be found.

use std::io;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState};

use crate::host::doctor::kernel_version;
use crate::io::netlink::Netlink;

/// Marks the stale neighbours on these interfaces as used.
pub(super) fn touch_stale(indexes: &[u32]) -> io::Result<()> {
    // The lookup of such a kernel goes on giving the MAC of a neighbour that has failed.
    let uses_failed = kernel_version().is_some_and(|version| version < (6, 3));
    let mut netlink = Netlink::open(libc::NETLINK_ROUTE)?;
    for reply in
        netlink.request(RouteNetlinkMessage::GetNeighbour(NeighbourMessage::default()), NLM_F_DUMP)?
    {
        let RouteNetlinkMessage::NewNeighbour(mut neighbour) = reply else { continue };
        let header = &mut neighbour.header;
        // An entry that a daemon has learnt is that daemon's to check.
        if (header.state == NeighbourState::Stale || (header.state == NeighbourState::Failed && uses_failed))
            && indexes.contains(&header.ifindex)
            && !header.flags.contains(NeighbourFlags::ExtLearned)
        {
            header.flags |= NeighbourFlags::Use;
            neighbour.attributes.retain(|attribute| matches!(attribute, NeighbourAttribute::Destination(_)));
            // It may have just gone.
            let _ = netlink.request(RouteNetlinkMessage::NewNeighbour(neighbour), 0);
        }
    }
    Ok(())
}

//! The way from the far host to whatever this process can reach.
//!
//! slirp4netns turns packets into the host's own sockets. The far host forwards to it by a veth, whose frames are
//! passed on here, so no `/dev/net/tun` is needed. Its TCP has no window scaling and would cap a long link at a few
//! Mbit/s, so the far host's kernel [ends each connection](relay) instead.

mod neighbours;
mod relay;
mod resolver;
mod slirp;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use narrows_router::packet::finish_checksum;

use super::site::{Site, enable_quiet_ipv6};
use crate::linux::lab::LabError;
use crate::linux::net::{Dumbbell, Links, Namespace, RawSocket, pump};
use relay::Relay;
pub(super) use resolver::Resolver;
use slirp::Slirp;

const INTERFACE: &str = "outside";

pub(super) struct Outside {
    slirp: Slirp,
    relay: Arc<Relay>,
    is_closed: Arc<AtomicBool>,
    /// It holds the veth's other end.
    _beyond: Namespace,
}

impl Outside {
    pub fn open(site: &Site) -> Result<Self, LabError> {
        let (slirp, to_slirp) = Slirp::start(site)?;
        let beyond = lay_route(site)?;
        let to_far = Arc::new(RawSocket::tap(&beyond, INTERFACE)?);
        let to_slirp = Arc::new(to_slirp);
        for address in site.address_pairs().into_iter().flatten() {
            to_slirp.send(&neighbours::announcement(address)?)?;
        }
        let is_closed = Arc::new(AtomicBool::new(false));
        let relay =
            Arc::new(Relay::new(site, Arc::clone(&to_far), Arc::clone(&to_slirp), Arc::clone(&is_closed))?);

        // A frame that cannot be sent is lost, as on any wire.
        let (sink, taker) = (Arc::clone(&to_slirp), Arc::clone(&relay));
        pump(Arc::clone(&to_far), &is_closed, move |frame| {
            finish_checksum(frame);
            if !taker.takes(frame) {
                let _ = sink.send(frame);
            }
        })?;
        pump(to_slirp, &is_closed, move |frame| _ = to_far.send(frame))?;
        Ok(Self { slirp, relay, is_closed, _beyond: beyond })
    }

    /// The large uploads that the command has closed, and their servers have not.
    pub fn open_uploads(&self) -> u64 {
        self.relay.open_uploads()
    }

    /// A sentence, if the way out has broken.
    pub fn failure(mut self) -> Option<String> {
        self.slirp
            .last_words()
            .map(|words| format!("slirp4netns ended early, which cut off the outside: {words}"))
    }
}

impl Drop for Outside {
    fn drop(&mut self) {
        self.is_closed.store(true, Ordering::Relaxed);
    }
}

/// Makes the far host the near one's router, and gives the namespace to which it forwards.
fn lay_route(site: &Site) -> io::Result<Namespace> {
    let [near, far] = site.hosts();
    let beyond = Namespace::new()?;
    beyond.silence()?;
    let mut far_links = Links::of(far)?;
    far_links.add_veth(INTERFACE, INTERFACE, &beyond)?;
    far_links.make_plain(INTERFACE)?;
    if site.has_ipv6 {
        enable_quiet_ipv6(far, INTERFACE)?;
        far.set_sysctl("ipv6/conf/all/forwarding", "1")?;
    }
    far.set_sysctl("ipv4/ip_forward", "1")?;
    for interface in ["all", INTERFACE] {
        far.set_sysctl(&format!("ipv4/conf/{interface}/rp_filter"), "0")?;
    }
    Links::of(&beyond)?.bring_up(INTERFACE, site.mtu)?;
    far_links.bring_up(INTERFACE, site.mtu)?;
    for [address, _] in site.address_pairs() {
        Links::of(near)?.add_default_route(Dumbbell::HOST_INTERFACE, address)?;
        far_links.add_default_route(INTERFACE, address)?;
        far_links.prepare_claims(address)?;
    }
    Ok(beyond)
}

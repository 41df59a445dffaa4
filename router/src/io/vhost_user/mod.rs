//! vhost-user ports: a virtio-net device whose rings lie in its guest's memory, so that no packet passes the kernel.
//!
//! A thread for each port speaks the protocol, and hands the rings to the workers. Nothing in the guest's memory is
//! trusted: each value is read once, and checked before it is used.

mod backend;
mod fault;
pub(crate) mod fuzzing;
mod handover;
mod memory;
mod receiver;
mod ring;
mod server;
#[allow(unsafe_code)]
mod shrinking;
#[allow(unsafe_code)]
mod span;
mod transmitter;

use std::path::PathBuf;
use std::sync::Arc;

use narrows_formats::budget::Device;

use crate::datapath::offloads::{Merging, Unpacker};
use crate::datapath::packet::TAGGED_HEADER_BYTES;
use crate::datapath::port::{Bound, Framing};
use crate::io::listener::Listener;
use crate::{PortSetup, RouterConfig, RouterError};
use handover::Handover;
use receiver::GuestReceiver;
use transmitter::GuestTransmitter;

pub(crate) use server::Server;

pub(crate) struct VhostPort {
    name: String,
    path: PathBuf,
    mtu: u32,
    merging: Merging,
    listener: Listener,
    handover: Arc<Handover>,
}

impl VhostPort {
    /// Starts to listen, if `name` is such a port.
    pub fn open(name: &str, config: &RouterConfig) -> Result<Option<Self>, RouterError> {
        let options = config.options_of(name);
        let Some(path) = options.vhost_user else { return Ok(None) };
        let listen = || {
            let listener = Listener::bind(&path)?;
            listener.socket.set_nonblocking(true)?;
            options.socket_group.iter().try_for_each(|group| listener.share_with(group))?;
            Ok((listener, Handover::new()?))
        };
        let (listener, handover) = listen().map_err(|cause| RouterError::System {
            action: format!("listen at {} for `{name}`", path.display()),
            cause,
        })?;
        Ok(Some(Self {
            name: name.to_owned(),
            path,
            mtu: config.mtu_of(name),
            merging: Merging::of(name, config),
            listener,
            handover: handover.into(),
        }))
    }

    pub fn device(&self) -> Device {
        Device::plain(None, self.mtu)
    }

    /// The workers' halves last as long as the router, while guests come and go.
    pub fn bind<'arena>(&self) -> Bound<'arena> {
        halves(&self.handover, self.merging, self.mtu)
    }

    pub fn describe(&self) -> PortSetup {
        let vhost_user = Some(self.path.clone());
        PortSetup { name: self.name.clone(), xdp: None, zero_copy: false, queues: 1, vhost_user }
    }

    pub fn into_server(self) -> Server {
        Server::new(self.name, self.mtu, self.listener, self.handover)
    }
}

fn halves<'arena>(handover: &Arc<Handover>, merging: Merging, mtu: u32) -> Bound<'arena> {
    let unpacker = Unpacker::new(merging.arriving, mtu as usize + TAGGED_HEADER_BYTES);
    let counter = Arc::clone(handover);
    Bound {
        receivers: vec![Box::new(GuestReceiver::new(Arc::clone(handover), unpacker))],
        drop_meters: vec![Box::new(move || Ok(counter.take_lost()))],
        transmitter: Box::new(GuestTransmitter::new(Arc::clone(handover), merging.leaving, mtu)),
        is_zero_copy: false,
        framing: Framing::Unpacked,
    }
}

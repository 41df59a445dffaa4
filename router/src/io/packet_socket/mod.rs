//! Ports on packet sockets. They carry merged packets, and are open to an ordinary user in a user namespace.

mod receiver;
#[allow(unsafe_code)]
mod ring;
mod transmitter;

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use narrows_formats::budget::{Device, Geometry, TRANSMIT_RING};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, getsockopt, setsockopt, socket, sockopt};

use crate::datapath::frames::{Depot, Unreturned};
use crate::datapath::offloads::{Merging, Unpacker};
use crate::datapath::port::{Bound, Framing};
use crate::io::driver::{Opened, PortDriver};
use crate::io::interface::Interface;
use crate::io::syscalls;
use crate::{Driver, RouterError};
use receiver::SocketReceiver;
use ring::{ReceiveRing, Slots};
use transmitter::SocketTransmitter;

/// For merged packets that wait to be read. The kernel doubles it, and takes only what is used.
const RECEIVE_BUFFER_BYTES: usize = 32 << 20;

struct PacketDriver {
    merging: Merging,
    /// The interface's, as it changes.
    mtu: Arc<AtomicU32>,
}

pub(super) fn open(merging: Merging) -> Opened {
    Opened { driver: Box::new(PacketDriver { merging, mtu: Arc::default() }), filter: None }
}

impl PortDriver for PacketDriver {
    fn device(&self, interface: &Interface) -> Result<Device, RouterError> {
        let probe = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None);
        let has_buffer = probe.is_ok_and(|probe| enlarge_receive_buffer(&probe));
        let has_large_slots = !has_buffer && may_receive_merged(interface);
        Ok(Device { has_large_slots, ..Device::plain(Some(Driver::Packet), interface.mtu) })
    }

    fn bind<'arena>(
        &mut self,
        interface: &Interface,
        device: Device,
        fill_frames: usize,
        depot: &Depot<'arena>,
        _unreturned: &mut Unreturned<'arena>,
    ) -> Result<Bound<'arena>, RouterError> {
        let geometry = depot.region.geometry();
        let slots = match device.has_large_slots {
            true => Slots::large(),
            false => Slots::small(fill_frames, geometry.packet_slot_bytes()),
        };
        let failure = RouterError::system(format!("open a packet socket on `{}`", interface.name));
        self.open_socket(interface, slots, geometry).map_err(failure)
    }

    fn inform(&mut self, own: &Interface, _ports: &[(u32, u32)]) -> Result<(), RouterError> {
        self.mtu.store(own.mtu, Relaxed);
        Ok(())
    }

    /// Some kernels never free the slot of a merged packet that the header cannot describe, such as SCTP.
    fn may_jam(&self) -> bool {
        true
    }
}

impl PacketDriver {
    /// One socket serves all the interface's queues.
    fn open_socket<'arena>(
        &self,
        interface: &Interface,
        slots: Slots,
        geometry: Geometry,
    ) -> io::Result<Bound<'arena>> {
        let ring = ReceiveRing::open(interface.index, slots)?;
        let socket = ring.socket().try_clone_to_owned()?;
        enlarge_receive_buffer(&socket);
        // A NIC holds frames against this until it has sent them. Without privileges, the host's limit applies.
        let send_buffer_bytes = TRANSMIT_RING * geometry.packet_slot_bytes();
        setsockopt(&socket, sockopt::SndBufForce, &send_buffer_bytes)
            .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &send_buffer_bytes))?;
        let receiver =
            SocketReceiver::new(ring, Unpacker::new(self.merging.arriving, geometry.longest_frame_bytes()));
        // A NIC would send a merged packet as a burst at its own rate, so it gets single frames.
        let merges = self.merging.leaving && (interface.is_veth() || interface.is_tap());
        Ok(Bound {
            drop_meters: vec![receiver.drop_meter()?],
            receivers: vec![Box::new(receiver)],
            transmitter: Box::new(SocketTransmitter::new(socket, merges, Arc::clone(&self.mtu))),
            is_zero_copy: false,
            framing: Framing::Unpacked,
        })
    }
}

/// False if the host's limit leaves it short, as it does without privileges.
fn enlarge_receive_buffer(socket: &impl AsFd) -> bool {
    let _ = setsockopt(socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_BYTES)
        .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &RECEIVE_BUFFER_BYTES));
    getsockopt(socket, sockopt::RcvBuf).is_ok_and(|bytes| bytes >= RECEIVE_BUFFER_BYTES)
}

fn may_receive_merged(interface: &Interface) -> bool {
    match interface.is_hardware() {
        true => syscalls::offloads(&interface.name).is_ok_and(|offloads| offloads.gro || offloads.lro),
        false => !interface.receives_single_segments(),
    }
}

//! AF_XDP ports. Everything here is held by a descriptor, so the kernel undoes it on any exit.

#[allow(unsafe_code)]
mod program;
#[allow(unsafe_code)]
mod queues;
#[allow(unsafe_code)]
mod ring;
mod socket;

use std::io;
use std::sync::Arc;

use narrows_aqm::units::Size;

use crate::RouterError;
use crate::frames::{Pool, Region};
use crate::interface::Interface;
use crate::port::{Bound, Receiver};
pub(crate) use program::{Counters, MOST_PORTS, MOST_QUEUES, Program};
use queues::{XdpReceiver, XdpTransmitter};
use socket::Request;

/// How a port's sockets are to work.
#[derive(Clone, Copy)]
pub(crate) struct Binding {
    pub queues: u32,
    /// For each queue.
    pub fill_frames: usize,
    pub busy_poll: bool,
}

/// Binds a socket to each queue of an interface that has `program`, and sends its frames there.
pub(crate) fn bind<'arena>(
    interface: &Interface,
    program: &mut Program,
    Binding { queues, fill_frames, busy_poll }: Binding,
    region: Region<'arena>,
    pool: &mut Pool<'arena>,
) -> Result<Bound<'arena>, RouterError> {
    let (needs_chains, may_merge) = (interface.is_jumbo(), program.may_see_merged_segments(interface));
    let copying = if may_merge { libc::XDP_COPY } else { 0 };
    let chaining = if needs_chains || may_merge { libc::XDP_USE_SG } else { 0 };
    let mut request =
        Request { index: interface.index, queues, fill_frames, flags: copying | chaining, busy_poll };
    let mut outcome = socket::bind(request, region);
    if may_merge
        && !needs_chains
        && outcome.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL))
    {
        // Before Linux 6.6, a frame must fit one chunk.
        request.flags = copying;
        outcome = socket::bind(request, region);
    }
    let (receive_rings, transmit_rings) = outcome.map_err(|error| explain(interface, region, error))?;

    let mut bound = Bound {
        receivers: Vec::new(),
        drop_meters: Vec::new(),
        is_zero_copy: transmit_rings.is_zero_copy,
        transmitter: Box::new(XdpTransmitter::new(transmit_rings, request, region)),
    };
    // Nothing may fail once frames are lent, or they would never come back.
    (0..).zip(&receive_rings).try_for_each(|(queue, rings)| program.redirect(queue, &rings.socket))?;
    for rings in receive_rings {
        let (socket, mut seen) = (Arc::clone(&rings.socket), 0);
        bound.drop_meters.push(Box::new(move || {
            let total = socket::receive_drops(&socket)?;
            Ok(total - std::mem::replace(&mut seen, total))
        }));
        let mut receiver = XdpReceiver::new(rings, request, region);
        receiver.refill(pool);
        bound.receivers.push(Box::new(receiver));
    }
    Ok(bound)
}

fn explain(interface: &Interface, region: Region, error: io::Error) -> RouterError {
    let name = interface.name.clone();
    match error.raw_os_error() {
        Some(libc::EBUSY) => RouterError::QueueBusy { name },
        Some(libc::ENOBUFS | libc::ENOMEM) => RouterError::CannotLockMemory {
            memory: Size::from_bytes((region.geometry().bytes() as u64).next_multiple_of(1 << 20)),
        },
        Some(libc::EINVAL) if interface.is_jumbo() => {
            RouterError::MtuTooLarge { name, mtu: interface.mtu, most: Interface::LARGEST_PLAIN_MTU }
        }
        _ => RouterError::system(format!("open an AF_XDP socket on `{name}`"))(error),
    }
}

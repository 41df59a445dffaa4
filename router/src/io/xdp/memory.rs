//! A port whose rings lie in plain memory. The worker's half is AF_XDP's own, and [`Wire`] plays the kernel.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use narrows_formats::budget::TRANSMIT_RING;
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::queues::{XdpReceiver, XdpTransmitter};
use super::ring::{Entry, Layout, Ring};
use super::socket::{ReceiveRings, Request, TransmitRings};
use crate::datapath::frames::{Depot, Region};
use crate::datapath::port::{Receiver, Transmitter};

/// As in the kernel, each word has a cache line to itself.
const LAYOUT: Layout = Layout { producer: 0, consumer: 64, flags: 128, entries: 192 };

pub(crate) struct MemoryPort<'arena> {
    pub receiver: Box<dyn Receiver<'arena> + 'arena>,
    pub transmitter: Box<dyn Transmitter<'arena> + 'arena>,
    pub wire: Wire<'arena>,
}

/// The far side of a port's four rings.
pub(crate) struct Wire<'arena> {
    region: Region<'arena>,
    fill: Ring<u64>,
    receive: Ring<libc::xdp_desc>,
    transmit: Ring<libc::xdp_desc>,
    completion: Ring<u64>,
}

impl<'arena> MemoryPort<'arena> {
    pub fn new(fill_frames: usize, depot: &Depot<'arena>) -> io::Result<Self> {
        let [fill, far_fill] = both_ends(fill_frames)?;
        let [receive, far_receive] = both_ends(fill_frames)?;
        let [transmit, far_transmit] = both_ends(TRANSMIT_RING)?;
        let [completion, far_completion] = both_ends(TRANSMIT_RING)?;
        // No ring ever asks for a wake-up, so the sockets are never called.
        let socket = || memfd_create("socket", MFdFlags::MFD_CLOEXEC);
        let request = Request { fill_frames, ..Request::default() };
        let region = depot.region;

        let rings = ReceiveRings { socket: Arc::new(socket()?), receive, fill };
        let mut receiver = XdpReceiver::new(rings, request, region);
        receiver.stock(&mut depot.shared_pool());
        let rings = TransmitRings { socket: socket()?, transmit, completion };
        Ok(Self {
            receiver: Box::new(receiver),
            transmitter: Box::new(XdpTransmitter::new(rings, request, region)),
            wire: Wire {
                region,
                fill: far_fill,
                receive: far_receive,
                transmit: far_transmit,
                completion: far_completion,
            },
        })
    }
}

fn both_ends<T: Entry>(least_entries: usize) -> io::Result<[Ring<T>; 2]> {
    let entries = least_entries.next_power_of_two();
    let memory = File::from(memfd_create("ring", MFdFlags::MFD_CLOEXEC)?);
    memory.set_len((LAYOUT.entries + entries * size_of::<T>()) as u64)?;
    let map = || Ring::map(memory.as_fd(), 0, LAYOUT, entries as u32);
    Ok([map()?, map()?])
}

impl Wire<'_> {
    /// Copies a frame in. False if it does not fit a chunk, or none is offered.
    #[inline]
    pub fn deliver(&mut self, bytes: &[u8]) -> bool {
        if bytes.len() > self.region.geometry().chunk_bytes {
            return false;
        }
        let delivered = self.fill.consume(1, |offsets| {
            for addr in offsets {
                let copy = |chunk: &mut [u8]| chunk.copy_from_slice(bytes);
                // SAFETY: the chunk is lent to this side until it is in the receive ring.
                unsafe { self.region.with_lent_bytes(addr, bytes.len(), copy) };
                self.receive
                    .produce([libc::xdp_desc { addr, len: bytes.len() as u32, options: 0 }].into_iter());
            }
        });
        delivered > 0
    }

    /// Shows each frame that the worker has sent to `on_sent`, and completes it.
    #[inline]
    pub fn collect(&mut self, mut on_sent: impl FnMut(&[u8])) {
        self.transmit.consume(usize::MAX, |descriptors| {
            for libc::xdp_desc { addr, len, .. } in descriptors {
                // SAFETY: the frame is lent to this side until it is in the completion ring.
                unsafe { self.region.with_lent_bytes(addr, len as usize, |bytes| on_sent(bytes)) };
                self.completion.produce([addr].into_iter());
            }
        });
    }
}

//! The UMEM and its rings.
//!
//! Every `unsafe` block rests on one rule: a chunk is in exactly one place. It is in a free list, in
//! one of the kernel's rings, or behind one [`XdpFrame`], and a descriptor is forgotten as it moves.

use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, BorrowedFd};

use narrows_aqm::Packet;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::socket::{MsgFlags, recv, send, setsockopt, sockopt};
use xsk_rs::config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use crate::RouterError;
use crate::budget::Budget;
use crate::error::root_cause;
use crate::interface::Interface;
use crate::packet::{flow_key, mark_congestion};
use crate::port::{BATCH, Frame, Receiver, TRANSMIT_RING, Transmitter, Unsent};
use crate::syscalls;
use narrows_aqm::rules::FlowKey;

/// A NIC holds copied frames against this until it has sent them.
const SEND_BUFFER_BYTES: usize = TRANSMIT_RING * 4096;

/// The memory that both ports share.
pub(super) struct FrameMemory(Umem);

struct Rings {
    name: String,
    receive: RxQueue,
    fill: FillQueue,
    transmit: TxQueue,
    completion: CompQueue,
    is_zero_copy: bool,
}

/// A bound socket on each port, and every frame of their memory.
pub(crate) struct Sockets {
    ports: Vec<Rings>,
    free: Vec<FrameDesc>,
}

pub(super) fn bind(
    interfaces: &[Interface],
    budget: &Budget,
    force_copy: bool,
) -> Result<(FrameMemory, Sockets), RouterError> {
    const REGISTER: &str = "register memory for frames";
    let ring = |frames: usize| {
        QueueSize::new(frames.next_power_of_two() as u32).map_err(RouterError::system(REGISTER))
    };
    let receive_ring = ring(budget.lanes.iter().map(|lane| lane.fill_frames).fold(BATCH, usize::max))?;
    let umem_config = UmemConfig::builder()
        .frame_size(FrameSize::new(budget.chunk_bytes).map_err(RouterError::system(REGISTER))?)
        .fill_queue_size(receive_ring)
        .comp_queue_size(ring(TRANSMIT_RING)?)
        .build()
        .map_err(RouterError::system(REGISTER))?;
    let cannot_lock = || RouterError::CannotLockMemory { memory: budget.memory() };
    let frames = u32::try_from(budget.frames()).ok().and_then(NonZeroU32::new).ok_or_else(cannot_lock)?;
    let (umem, free) =
        Umem::new(umem_config, frames, false).map_err(|error| match root_cause(&error).raw_os_error() {
            Some(libc::ENOBUFS | libc::ENOMEM) => cannot_lock(),
            _ => RouterError::system(REGISTER)(error),
        })?;

    let copying = if force_copy { BindFlags::XDP_COPY } else { BindFlags::empty() };
    let config = SocketConfig::builder()
        .rx_queue_size(receive_ring)
        .tx_queue_size(ring(TRANSMIT_RING)?)
        .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
        .bind_flags(BindFlags::XDP_USE_NEED_WAKEUP | copying)
        .build();
    let ports = interfaces.iter().map(|interface| Rings::bind(&interface.name, config, &umem));
    let ports = ports.collect::<Result<_, _>>()?;
    Ok((FrameMemory(umem), Sockets { ports, free }))
}

impl Rings {
    fn bind(name: &str, config: SocketConfig, umem: &Umem) -> Result<Self, RouterError> {
        let action = format!("open an AF_XDP socket on `{name}`");
        let busy = || RouterError::QueueBusy { name: name.to_owned() };
        let interface = name.parse().map_err(RouterError::system(&action))?;
        // SAFETY: `config` inhibits libxdp's own program, which is what a shared UMEM could free twice.
        let (transmit, receive, own_rings) =
            unsafe { Socket::new(config, umem, &interface, 0) }.map_err(|error| {
                if root_cause(&error).raw_os_error() == Some(libc::EBUSY) {
                    busy()
                } else {
                    RouterError::system(&action)(error)
                }
            })?;
        let (fill, completion) = own_rings.ok_or_else(busy)?;
        let socket = socket_of(&receive);
        // A child process would otherwise keep the queue busy after the router has gone.
        fcntl(socket, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC)).map_err(RouterError::system(action))?;
        // Both only save time, so a kernel that refuses them is no obstacle.
        let _ = syscalls::set_transmit_budget(socket, TRANSMIT_RING as u32);
        let _ = setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER_BYTES);
        let is_zero_copy =
            syscalls::is_zero_copy(socket).map_err(RouterError::system("read a socket's mode"))?;
        Ok(Self { name: name.to_owned(), receive, fill, transmit, completion, is_zero_copy })
    }
}

fn socket_of(ring: &RxQueue) -> BorrowedFd<'_> {
    // SAFETY: the ring keeps its socket open, and the result borrows the ring.
    unsafe { BorrowedFd::borrow_raw(ring.fd().as_raw_fd()) }
}

impl Sockets {
    pub(super) fn is_zero_copy(&self) -> bool {
        self.ports.iter().all(|rings| rings.is_zero_copy)
    }

    /// For each port, its transmitter with the other port's receiver. `memory` came with these sockets.
    pub(super) fn into_lanes<'umem>(
        mut self,
        memory: &'umem FrameMemory,
        budget: &Budget,
    ) -> Vec<(XdpReceiver<'umem>, XdpTransmitter<'umem>)> {
        let umem = &memory.0;
        let (mut receivers, mut transmitters) = (Vec::new(), Vec::new());
        for (rings, lane) in self.ports.into_iter().zip(budget.lanes.iter().rev()) {
            let Rings { name, receive, fill, transmit, completion, is_zero_copy } = rings;
            let free = self.free.split_off(self.free.len() - lane.frames());
            let scratch = [FrameDesc::default(); BATCH];
            let mut receiver =
                XdpReceiver { umem, ring: receive, fill, free, owed: lane.fill_frames, scratch };
            receiver.refill();
            receivers.push(receiver);
            let staged = Vec::with_capacity(BATCH);
            transmitters.push(XdpTransmitter {
                umem,
                name,
                ring: transmit,
                completion,
                staged,
                scratch,
                is_zero_copy,
                unsent: Unsent::default(),
            });
        }
        receivers.into_iter().rev().zip(transmitters).collect()
    }
}

pub(crate) struct XdpFrame<'umem> {
    umem: &'umem Umem,
    descriptor: FrameDesc,
}

impl Frame for XdpFrame<'_> {
    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: the kernel wrote this descriptor for this UMEM, and the chunk is this frame's alone.
        let bytes: *mut [u8] = unsafe { self.umem.data_mut(&mut self.descriptor) }.contents_mut();
        // SAFETY: the bytes lie in the UMEM, not in the wrapper above, and `self` stays borrowed.
        unsafe { &mut *bytes }
    }
}

impl Packet for XdpFrame<'_> {
    #[inline]
    fn len_bytes(&self) -> u32 {
        self.descriptor.lengths().data() as u32
    }

    #[inline]
    fn mark(&mut self) -> bool {
        mark_congestion(self.bytes_mut())
    }

    fn flow(&self) -> Option<FlowKey> {
        // SAFETY: the kernel wrote this descriptor for this UMEM, and the chunk is this frame's alone.
        flow_key(unsafe { self.umem.data(&self.descriptor) }.contents())
    }
}

pub(crate) struct XdpReceiver<'umem> {
    umem: &'umem Umem,
    ring: RxQueue,
    fill: FillQueue,
    /// A stack, so that the frames in use are few and stay in the cache.
    free: Vec<FrameDesc>,
    /// Frames that the fill ring is short of.
    owed: usize,
    scratch: [FrameDesc; BATCH],
}

impl XdpReceiver<'_> {
    pub(super) fn socket(&self) -> BorrowedFd<'_> {
        socket_of(&self.ring)
    }
}

impl<'umem> Receiver for XdpReceiver<'umem> {
    type Frame = XdpFrame<'umem>;

    #[inline]
    fn receive(&mut self, batch: &mut Vec<XdpFrame<'umem>>, most: usize) {
        // SAFETY: the scratch descriptors are only overwritten, with chunks that the kernel gives up.
        let count = unsafe { self.ring.consume(&mut self.scratch[..most]) };
        self.owed += count;
        batch
            .extend(self.scratch[..count].iter().map(|&descriptor| XdpFrame { umem: self.umem, descriptor }));
    }

    #[inline]
    fn recycle(&mut self, frame: XdpFrame<'umem>) {
        self.free.push(frame.descriptor);
    }

    #[inline]
    fn refill(&mut self) {
        let wanted = self.owed.min(self.free.len());
        if wanted > 0 {
            // `produce` takes all or nothing.
            let count = wanted.min(self.fill.nb_free(wanted as u32) as usize);
            let kept = self.free.len() - count;
            // SAFETY: these chunks are free, and leave the free list below.
            let given = unsafe { self.fill.produce(&self.free[kept..]) };
            self.free.truncate(self.free.len() - given);
            self.owed -= given;
        }
        if self.fill.needs_wakeup() {
            // A zero-copy driver that ran out of frames waits for this. It is asked again next round.
            let _ = recv(self.ring.fd().as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT);
        }
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket())
    }
}

pub(crate) struct XdpTransmitter<'umem> {
    umem: &'umem Umem,
    name: String,
    ring: TxQueue,
    completion: CompQueue,
    staged: Vec<FrameDesc>,
    scratch: [FrameDesc; BATCH],
    is_zero_copy: bool,
    unsent: Unsent,
}

impl XdpTransmitter<'_> {
    /// Has the kernel send what is in the ring. In copy mode nothing leaves without this.
    #[inline]
    fn kick(&mut self) -> Result<(), RouterError> {
        // A call ends at the first frame that the device refuses, or after 32 on an older kernel.
        let mut patience = BATCH / 32;
        while patience > 0 && self.ring.needs_wakeup() && (self.ring.nb_free_exact() as usize) < TRANSMIT_RING
        {
            // Not `TxQueue::wakeup`, which hides the errors that tell of lost frames.
            match send(self.ring.fd().as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT) {
                Ok(_) | Err(Errno::ENETDOWN) => break,
                Err(Errno::EAGAIN | Errno::ENOBUFS | Errno::ENOMEM | Errno::EINTR) => patience -= 1,
                // In copy mode the frame is lost, yet completed. A zero-copy driver is only busy.
                Err(Errno::EBUSY) if !self.is_zero_copy => self.unsent.lost += 1,
                Err(Errno::EBUSY) => break,
                Err(Errno::ENXIO) => return Err(RouterError::InterfaceRemoved { name: self.name.clone() }),
                Err(errno) => return Err(RouterError::system(format!("send on `{}`", self.name))(errno)),
            }
        }
        Ok(())
    }
}

impl<'umem> Transmitter<XdpFrame<'umem>> for XdpTransmitter<'umem> {
    #[inline]
    fn room(&self) -> usize {
        (TRANSMIT_RING - self.unsent.pending as usize).min(BATCH - self.staged.len())
    }

    #[inline]
    fn stage(&mut self, frame: XdpFrame<'umem>) {
        self.staged.push(frame.descriptor);
        self.unsent.pending += 1;
    }

    #[inline]
    fn flush(&mut self, mut recycle: impl FnMut(XdpFrame<'umem>)) -> Result<(), RouterError> {
        if self.unsent.pending == 0 {
            return Ok(());
        }
        // SAFETY: each staged descriptor came from a frame that was consumed, and is forgotten below.
        let given = unsafe { self.ring.produce(&self.staged) };
        self.staged.drain(..given);
        let outcome = self.kick();
        loop {
            // SAFETY: the scratch descriptors are only overwritten, with chunks that the kernel gives up.
            let count = unsafe { self.completion.consume(&mut self.scratch) };
            self.unsent.pending -= count as u64;
            self.scratch[..count]
                .iter()
                .for_each(|&descriptor| recycle(XdpFrame { umem: self.umem, descriptor }));
            if count < BATCH {
                return outcome;
            }
        }
    }

    fn unsent(&self) -> Unsent {
        self.unsent
    }
}
